//! TOML as a stream of entries.
//!
//! The `toml` crate's tree takes up to 150 times a file's size. So this follows the grammar over
//! that crate's own lexer and decoders, keeps nothing, and goes on after an error.

use std::borrow::Cow;
use std::ops::Range;

use toml_parser::decoder::ScalarKind;
use toml_parser::lexer::{Lexer, Token, TokenKind};
use toml_parser::{ParseError, Raw, Source, Span};

use super::advice;
use super::problems::Problems;

/// Of brackets, and of the parts of one key. It bounds the recursion.
const MAX_DEPTH: usize = 100;

/// One part of a dotted key.
pub(super) struct Key<'a> {
    pub name: Cow<'a, str>,
    pub offset: usize,
}

#[derive(Clone)]
pub(super) enum Value<'a> {
    Text(Cow<'a, str>),
    /// The digits and their radix.
    Integer(Cow<'a, str>, u32),
    Float(Cow<'a, str>),
    /// A boolean or a date, by the name of its type.
    Other(&'static str),
    /// Its contents follow as entries of their own.
    Table {
        inline: bool,
    },
    /// Its elements follow as entries of their own.
    Array,
    /// What has been reported as a syntax error.
    Invalid,
}

/// A value, or the start of a table or an array.
pub(super) struct Entry<'a, 'p> {
    /// The keys from the root down. `[[task]]` and an element of `task = [..]` have the same.
    pub path: &'p [Key<'a>],
    /// Whether it is a further element of the array at `path`.
    pub is_element: bool,
    pub value: Value<'a>,
    pub span: Range<usize>,
}

pub(super) trait Visitor<'a> {
    fn entry(&mut self, entry: Entry<'a, '_>, problems: &mut Problems);

    /// Entries were lost to a syntax error in the table at `path`, or in a header if that is empty.
    fn skipped(&mut self, _path: &[Key<'a>]) {}
}

/// Hands `visitor` every entry of `text`, and reports syntax errors.
pub(super) fn parse<'a>(text: &'a str, visitor: &mut dyn Visitor<'a>, problems: &mut Problems) {
    let mut lexer = Source::new(text).lex();
    let mut parser = Parser {
        text,
        next: significant(&mut lexer).expect("the end is a token too"),
        lexer,
        last_end: 0,
        depth: 0,
        path: Vec::new(),
        visitor,
        problems,
    };
    parser.document();
}

fn significant(lexer: &mut Lexer<'_>) -> Option<Token> {
    lexer.find(|token| !matches!(token.kind(), TokenKind::Whitespace | TokenKind::Comment))
}

/// What the grammar wanted in place of the next token.
type Expected = &'static str;

struct Parser<'a, 'v> {
    text: &'a str,
    lexer: Lexer<'a>,
    next: Token,
    /// The end of the last token other than a line end, which is where a missing one belongs.
    last_end: usize,
    /// Open brackets.
    depth: usize,
    path: Vec<Key<'a>>,
    visitor: &'v mut dyn Visitor<'a>,
    problems: &'v mut Problems,
}

impl<'a> Parser<'a, '_> {
    fn advance(&mut self) -> Token {
        let token = self.next;
        self.next = significant(&mut self.lexer).unwrap_or(token);
        if token.kind() != TokenKind::Newline {
            self.last_end = token.span().end();
        }
        token
    }

    fn at(&self, kind: TokenKind) -> bool {
        self.next.kind() == kind
    }

    fn take(&mut self, kind: TokenKind) -> bool {
        self.at(kind) && {
            self.advance();
            true
        }
    }

    fn expect(&mut self, kind: TokenKind, expected: Expected) -> Result<(), Expected> {
        self.take(kind).then_some(()).ok_or(expected)
    }

    fn skip_line_ends(&mut self) {
        while self.take(TokenKind::Newline) {}
    }

    fn report(&mut self, offset: usize, cause: &str) {
        let message = || advice::for_syntax(self.text, offset, cause);
        self.problems.add_syntax(offset, message);
    }

    fn emit(&mut self, value: Value<'a>, span: Range<usize>, is_element: bool) {
        if !self.problems.is_full() {
            let entry = Entry {
                path: &self.path,
                is_element,
                value,
                span,
            };
            self.visitor.entry(entry, self.problems);
        }
    }

    fn document(&mut self) {
        self.skip_line_ends();
        while !self.at(TokenKind::Eof) && !self.problems.is_full() {
            let (start, is_header) = (
                self.next.span().start(),
                self.at(TokenKind::LeftSquareBracket),
            );
            let table = if is_header { 0 } else { self.path.len() };
            let result = if is_header {
                self.header()
            } else {
                self.key_value()
            };
            if let Err(expected) = result.and_then(|()| self.line_end()) {
                self.report(self.last_end.max(start), expected);
                self.path.truncate(table);
                self.visitor.skipped(&self.path);
                self.recover(is_header);
            }
            self.skip_line_ends();
        }
    }

    fn line_end(&self) -> Result<(), Expected> {
        let ends = self.at(TokenKind::Newline) || self.at(TokenKind::Eof);
        ends.then_some(()).ok_or("expected the end of the line")
    }

    /// Skips the rest of a statement. After a broken header, that is all up to the next header.
    fn recover(&mut self, in_header: bool) {
        let mut starts_line =
            self.text[..self.next.span().start()].ends_with('\n') && self.depth > 0;
        loop {
            match self.next.kind() {
                TokenKind::Eof => break,
                TokenKind::Newline if self.depth == 0 && !in_header => break,
                TokenKind::LeftSquareBracket if starts_line => break,
                TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => self.depth += 1,
                TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                    self.depth = self.depth.saturating_sub(1);
                }
                _ => {}
            }
            starts_line = self.advance().kind() == TokenKind::Newline;
        }
        self.depth = 0;
    }

    fn header(&mut self) -> Result<(), Expected> {
        let start = self.advance().span().start();
        let is_element = self.take(TokenKind::LeftSquareBracket);
        self.path.clear();
        self.key()?;
        for _ in 0..=u8::from(is_element) {
            self.expect(TokenKind::RightSquareBracket, "expected `]`")?;
        }
        self.line_end()?;
        let span = start..self.last_end;
        self.emit(Value::Table { inline: false }, span, is_element);
        Ok(())
    }

    /// Appends a dotted key's parts to the path.
    fn key(&mut self) -> Result<(), Expected> {
        for _ in 0..MAX_DEPTH {
            let raw = self.raw(self.next.span(), self.next.kind());
            let mut name = Cow::Borrowed(raw.as_str());
            let mut error = None::<ParseError>;
            match self.next.kind() {
                TokenKind::Atom if is_bare_key(&name) => {}
                TokenKind::BasicString | TokenKind::LiteralString => {
                    name = Cow::Borrowed("");
                    raw.decode_key(&mut name, &mut error);
                }
                _ => return Err("expected a key"),
            }
            let offset = self.advance().span().start();
            if error.is_some() {
                return Err("invalid quoted key");
            }
            self.path.push(Key { name, offset });
            if !self.take(TokenKind::Dot) {
                return Ok(());
            }
        }
        Err("the key has too many parts")
    }

    fn key_value(&mut self) -> Result<(), Expected> {
        let table = self.path.len();
        self.key()?;
        // Only an inline table is open here, and those may be broken across lines anywhere.
        let skip_inside = |parser: &mut Self| {
            if parser.depth > 0 {
                parser.skip_line_ends();
            }
        };
        skip_inside(self);
        self.expect(TokenKind::Equals, "expected `=`")?;
        skip_inside(self);
        self.value(false)?;
        self.path.truncate(table);
        Ok(())
    }

    fn value(&mut self, is_element: bool) -> Result<(), Expected> {
        match self.next.kind() {
            TokenKind::LeftCurlyBracket => self.list(Value::Table { inline: true }, is_element),
            TokenKind::LeftSquareBracket => self.list(Value::Array, is_element),
            kind if is_unquoted(kind) || kind.encoding().is_some() => {
                self.scalar(is_element);
                Ok(())
            }
            _ => Err("expected a value"),
        }
    }

    /// An inline table or an array.
    fn list(&mut self, value: Value<'a>, is_element: bool) -> Result<(), Expected> {
        if self.depth == MAX_DEPTH {
            return Err("brackets are nested too deeply");
        }
        let is_array = matches!(value, Value::Array);
        let (close, expected) = if is_array {
            (TokenKind::RightSquareBracket, "expected `,` or `]`")
        } else {
            (TokenKind::RightCurlyBracket, "expected `,` or `}`")
        };
        let span = self.advance().span();
        self.depth += 1;
        self.emit(value, span.start()..span.end(), is_element);
        self.skip_line_ends();
        while !self.at(close) {
            if is_array {
                self.value(true)?;
            } else {
                self.key_value()?;
            }
            self.skip_line_ends();
            if !self.take(TokenKind::Comma) {
                break;
            }
            self.skip_line_ends();
        }
        self.expect(close, expected)?;
        self.depth -= 1;
        Ok(())
    }

    fn scalar(&mut self, is_element: bool) {
        let first = self.advance();
        let mut span = first.span();
        while is_unquoted(first.kind()) && is_unquoted(self.next.kind()) {
            span = span.append(self.advance().span());
        }
        let (mut text, mut error) = (Cow::Borrowed(""), None::<ParseError>);
        let kind = self
            .raw(span, first.kind())
            .decode_scalar(&mut text, &mut error);
        let value = match (error, kind) {
            (Some(error), _) => {
                self.report(span.start(), error.description());
                Value::Invalid
            }
            (None, ScalarKind::String) => Value::Text(text),
            (None, ScalarKind::Integer(radix)) => Value::Integer(text, radix.value()),
            (None, ScalarKind::Float) => Value::Float(text),
            (None, other) => Value::Other(other.description()),
        };
        self.emit(value, span.start()..span.end(), is_element);
    }

    fn raw(&self, span: Span, kind: TokenKind) -> Raw<'a> {
        Raw::new_unchecked(&self.text[span.start()..span.end()], kind.encoding(), span)
    }
}

fn is_unquoted(kind: TokenKind) -> bool {
    matches!(kind, TokenKind::Atom | TokenKind::Dot)
}

/// TOML wants quotes around a key outside ASCII, but `uses = { 姿勢 = 2 }` has only one meaning.
fn is_bare_key(key: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    let mut foreign_runs = key.split(plain).filter_map(|run| run.chars().next());
    foreign_runs.all(|first| !first.is_ascii() && !advice::is_typographic(first))
}
