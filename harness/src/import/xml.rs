//! XML files, and elements that know where they stand.

use std::path::Path;

use anyhow::{Error, Result, anyhow, bail};
use percent_encoding::percent_decode_str;
use roxmltree::{Document, Node};

use crate::file::decode;
use crate::output::escape::excerpt;

/// The largest model, over all its files.
pub const MAX_MEBIBYTES: u64 = 64;
/// The parser makes room for a node or an attribute for each `<` and `=`, so these bound its memory.
const MAX_TAGS: usize = 1_500_000;
const MAX_ATTRIBUTES: usize = 3_000_000;
/// The parser's time is quadratic in these two.
const MAX_ATTRIBUTES_IN_A_TAG: usize = 200;
const MAX_NAMESPACES: usize = 1_000;
const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// One file of a model.
#[derive(Debug)]
pub struct Source {
    pub(super) name: String,
    text: String,
}

impl Source {
    /// Reads the files at `paths`, or standard input for `-`.
    pub fn read_all<'p>(paths: impl IntoIterator<Item = &'p Path>) -> Result<Vec<Self>> {
        let mut total = 0;
        let read = |path| {
            let (name, bytes) = decode::load(path, MAX_MEBIBYTES)?;
            total += bytes.len() as u64;
            if total > MAX_MEBIBYTES << 20 {
                bail!("{name}: the files together are above the limit of {MAX_MEBIBYTES} MiB");
            }
            Self::new(name, &bytes)
        };
        paths.into_iter().map(read).collect()
    }

    /// Takes a file's contents. Each error starts with `name` and the line.
    pub fn new(name: String, bytes: &[u8]) -> Result<Self> {
        let text = decode::decode(&name, bytes)?.text;
        Ok(Self { name, text })
    }

    fn place(&self, offset: usize) -> String {
        let before = &self.text.as_bytes()[..offset];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        format!("{}:{line}", self.name)
    }

    pub(super) fn parse(&self) -> Result<Document<'_>> {
        if !self.text.trim_start().starts_with('<') {
            bail!(
                "{}:1: this is not XML; `import` reads an Amalthea model (.amxmi)",
                self.name
            );
        }
        self.check_limits()?;
        // A blank line before the declaration is an error in XML, but only one thing can be meant.
        let skipped = self.text.len() - self.text.trim_start().len();
        Document::parse(&self.text[skipped..]).map_err(|error| {
            use roxmltree::Error::{DtdDetected, UnclosedRootNode, UnexpectedEndOfStream};
            match error {
                DtdDetected => anyhow!(
                    "{}: the file has a DOCTYPE, whose entities are never expanded or fetched; remove it",
                    self.place(self.text.find("<!DOCTYPE").unwrap_or(0))
                ),
                UnclosedRootNode | UnexpectedEndOfStream => anyhow!(
                    "{}: the XML ends too soon; the file may have been cut short",
                    self.place(self.text.trim_end().len())
                ),
                _ => {
                    let line = error.pos().row as usize + self.text[..skipped].matches('\n').count();
                    let cause = error.to_string().replace(&format!(" at {}", error.pos()), "");
                    anyhow!("{}:{line}: this is not well-formed XML: {}", self.name, excerpt(&cause))
                }
            }
        })
    }

    fn check_limits(&self) -> Result<()> {
        let refuse = |offset, limit: usize, what: &str| {
            bail!(
                "{}: the file passes the limit of {limit} {what}",
                self.place(offset)
            )
        };
        for (mark, limit, what) in [
            ("<", MAX_TAGS, "tags"),
            ("=", MAX_ATTRIBUTES, "attributes and references"),
            ("xmlns", MAX_NAMESPACES, "namespace declarations"),
        ] {
            if let Some((offset, _)) = self.text.match_indices(mark).nth(limit) {
                return refuse(offset, limit, what);
            }
        }
        // An attribute's value cannot hold a `<`, so the next one is never inside this tag.
        let mut offset = 0;
        for tag in self.text.split('<') {
            if !tag.starts_with(['!', '?']) && attributes(tag) > MAX_ATTRIBUTES_IN_A_TAG {
                return refuse(offset, MAX_ATTRIBUTES_IN_A_TAG, "attributes in one tag");
            }
            offset += tag.len() + 1;
        }
        Ok(())
    }

    pub(super) fn root<'a>(&'a self, document: &'a Document<'a>) -> Element<'a> {
        Element {
            node: document.root_element(),
            source: self,
        }
    }
}

/// Counts the quoted values before the tag's end.
fn attributes(tag: &str) -> usize {
    let (mut count, mut quote) = (0, None);
    for byte in tag.bytes() {
        match (quote, byte) {
            (None, b'>') => break,
            (None, b'"' | b'\'') => (count, quote) = (count + 1, Some(byte)),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
    }
    count
}

/// The name and the kind in `Name?type=Kind`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Reference {
    pub name: String,
    pub kind: String,
}

impl Reference {
    /// One that points into another file has a prefix that ends in `#`.
    fn parse(text: &str) -> Self {
        let text = text.rsplit('#').next().unwrap_or(text);
        let (name, kind) = text.rsplit_once("?type=").unwrap_or((text, ""));
        let name = name.replace('+', " ");
        Self {
            name: percent_decode_str(&name).decode_utf8_lossy().into_owned(),
            kind: kind.to_owned(),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    node: Node<'a, 'a>,
    source: &'a Source,
}

impl<'a> Element<'a> {
    pub fn tag(self) -> &'a str {
        self.node.tag_name().name()
    }

    pub fn namespace(self) -> &'a str {
        self.node.tag_name().namespace().unwrap_or_default()
    }

    /// Its `xsi:type` without the prefix, or else its tag.
    pub fn kind(self) -> &'a str {
        let kind = self.node.attribute((XSI, "type"));
        kind.and_then(|kind| kind.rsplit(':').next())
            .unwrap_or(self.tag())
    }

    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let mut plain = self
            .node
            .attributes()
            .filter(|attribute| attribute.namespace().is_none());
        plain
            .find(|attribute| attribute.name() == name)
            .map(|attribute| attribute.value())
    }

    /// As references have it: with the element's namespace in the model, if it has one.
    pub fn name(self) -> String {
        let name = self.attribute("name").unwrap_or_default();
        match self.reference("namespace") {
            Some(namespace) => format!("{}.{name}", namespace.name),
            None => name.to_owned(),
        }
    }

    fn with(self, nodes: impl Iterator<Item = Node<'a, 'a>>) -> impl Iterator<Item = Self> {
        let elements = nodes.filter(Node::is_element);
        elements.map(move |node| Self { node, ..self })
    }

    pub fn elements(self) -> impl Iterator<Item = Self> {
        self.with(self.node.children())
    }

    pub fn descendants(self) -> impl Iterator<Item = Self> {
        self.with(self.node.descendants())
    }

    pub fn children(self, tag: &'static str) -> impl Iterator<Item = Self> {
        self.elements().filter(move |child| child.tag() == tag)
    }

    pub fn child(self, tag: &'static str) -> Option<Self> {
        self.children(tag).next()
    }

    pub fn required(self, tag: &'static str) -> Result<Self> {
        let missing = || {
            self.error(format!(
                "this {} has no {tag}; give it one",
                excerpt(self.kind())
            ))
        };
        self.child(tag).ok_or_else(missing)
    }

    /// Those in an attribute, and those into other files, which are child elements.
    pub fn references(self, name: &'static str) -> impl Iterator<Item = Reference> {
        let inline = self.attribute(name).unwrap_or_default().split_whitespace();
        let external = self
            .children(name)
            .filter_map(|child| child.attribute("href"));
        inline.chain(external).map(Reference::parse)
    }

    pub fn reference(self, name: &'static str) -> Option<Reference> {
        self.references(name).next()
    }

    /// As `file:line`. It counts lines, so it is for messages only.
    pub fn place(self) -> String {
        let skipped = self.source.text.len() - self.node.document().input_text().len();
        self.source.place(skipped + self.node.range().start)
    }

    pub fn error(self, message: impl AsRef<str>) -> Error {
        anyhow!("{}: {}", self.place(), message.as_ref())
    }
}
