//! Typed values from a table. A value that is wrong is reported, and then reads as `None`.

use std::ops::Range;
use std::time::Duration;

use super::advice;
use super::problems::Problems;
use super::syntax::{Key, Value};
use crate::output::escape::excerpt;
use crate::time;

/// One `key = value`.
pub(super) struct Field<'a> {
    pub key: &'static str,
    pub value: Value<'a>,
    pub span: Range<usize>,
}

/// A kind of table.
pub(super) struct Schema {
    pub title: &'static str,
    pub keys: &'static [&'static str],
}

impl Schema {
    pub fn find(&self, name: &str) -> Option<&'static str> {
        self.keys.iter().copied().find(|&key| key == name)
    }

    /// Reports a key that is not in the schema, since a misspelt one would silently leave a default
    /// in force. Returns the one that was probably meant.
    pub fn refuse(&self, key: &Key<'_>, problems: &mut Problems) -> Option<&'static str> {
        let meant = advice::key_for(&key.name, self.keys);
        let cure = match meant {
            Some("period") => {
                "did you mean \"period\"? It takes a time, or a rate such as \"400 Hz\"".to_owned()
            }
            Some(key) => format!("did you mean \"{key}\"?"),
            None => format!("the keys here are {}", self.keys.join(", ")),
        };
        let (name, title) = (excerpt(&key.name), self.title);
        problems.add(
            key.offset,
            format!("unknown key \"{name}\" in {title}; {cure}"),
        );
        meant
    }
}

/// One table of the file.
pub(super) struct Fields<'a> {
    pub schema: &'static Schema,
    pub offset: usize,
    pub inline: bool,
    /// Whether a key may have been lost to an error, so that its absence means nothing.
    pub incomplete: bool,
    /// The keys that misspelt ones stand for.
    pub misspelt: Vec<&'static str>,
    pub fields: Vec<Field<'a>>,
}

impl<'a> Fields<'a> {
    pub fn new(schema: &'static Schema, offset: usize, inline: bool) -> Self {
        Self {
            schema,
            offset,
            inline,
            incomplete: false,
            misspelt: Vec::new(),
            fields: Vec::new(),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.fields.iter().find(|field| field.key == key)
    }

    /// Whether `key` is absent through an error that has been reported.
    pub fn has_lost(&self, key: &str) -> bool {
        self.get(key).is_none() && (self.incomplete || self.misspelt.contains(&key))
    }

    pub fn require(&self, key: &str, example: &str, problems: &mut Problems) -> Option<&Field<'a>> {
        if self.get(key).is_none() && !self.has_lost(key) {
            let title = self.schema.title;
            let message =
                format!("this {title} has no {key}; add a line such as {key} = {example}");
            problems.add(self.offset, message);
        }
        self.get(key)
    }

    /// Where `key` is, or the table if the key is absent.
    pub fn offset_of(&self, key: &str) -> usize {
        self.get(key).map_or(self.offset, |field| field.span.start)
    }
}

impl Field<'_> {
    /// Reports what is wrong with the value.
    pub fn refuse<T>(&self, message: impl AsRef<str>, problems: &mut Problems) -> Option<T> {
        let message = format!("{}: {}", self.key, message.as_ref());
        problems.add(self.span.start, message);
        None
    }

    /// Reports that the value is of the wrong type.
    pub fn expected<T>(&self, what: &str, problems: &mut Problems) -> Option<T> {
        let found = match self.value {
            Value::Text(_) => "string",
            Value::Integer(..) => "integer",
            Value::Float(_) => "float",
            Value::Other(name) => name,
            Value::Table { .. } => "table",
            Value::Array => "array",
            Value::Invalid => return None,
        };
        let message = format!("found a value of type {found}; write {what}");
        self.refuse(message, problems)
    }

    pub fn text(&self, problems: &mut Problems) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => self.expected("text in quotes", problems),
        }
    }

    /// The value that goes with one of a few words, whatever its case and hyphens.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)], problems: &mut Problems) -> Option<T> {
        let text = self.text(problems)?;
        let plain = |word: &str| word.to_lowercase().replace(['-', '_', ' '], "");
        if let Some(&(_, value)) = choices.iter().find(|(word, _)| plain(word) == plain(text)) {
            return Some(value);
        }
        let words: Vec<_> = choices
            .iter()
            .map(|(word, _)| format!("\"{word}\""))
            .collect();
        let message = format!(
            "\"{}\" is unknown; write {}",
            excerpt(text),
            words.join(" or ")
        );
        self.refuse(message, problems)
    }

    pub fn time(&self, problems: &mut Problems) -> Option<Duration> {
        self.time_by(time::parse, problems)
    }

    pub fn time_by(
        &self,
        parse: fn(&str) -> Result<Duration, String>,
        problems: &mut Problems,
    ) -> Option<Duration> {
        match &self.value {
            Value::Text(text) => parse(text).map_or_else(|why| self.refuse(why, problems), Some),
            Value::Integer(number, _) | Value::Float(number) => {
                let bare = excerpt(number);
                let message = format!(
                    "{bare} has no unit; write \"{bare}ms\" or \"{bare}us\", for example, in quotes"
                );
                self.refuse(message, problems)
            }
            _ => self.expected("a time such as \"1.5ms\"", problems),
        }
    }

    /// A whole number from `least` to `most`.
    pub fn integer<T>(&self, least: T, most: T, problems: &mut Problems) -> Option<T>
    where
        T: TryFrom<i128> + PartialOrd + std::fmt::Display,
    {
        let Value::Integer(digits, radix) = &self.value else {
            return self.expected("a whole number without quotes", problems);
        };
        let value = i128::from_str_radix(digits, *radix).ok();
        let value = value.and_then(|value| T::try_from(value).ok());
        value
            .filter(|value| least <= *value && *value <= most)
            .or_else(|| {
                let number = excerpt(digits);
                let message =
                    format!("{number} is out of range; write a number from {least} to {most}");
                self.refuse(message, problems)
            })
    }
}
