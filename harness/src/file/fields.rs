//! Typed values from a TOML table, with errors that point at their line.

use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Lines, Problem};
use crate::time;

/// Comparing names is quadratic in their length, and nobody mistypes one this long by hand.
const LONGEST_SUGGESTED: usize = 64;

/// One table of the file.
pub(super) struct Fields<'a> {
    table: &'a DeTable<'a>,
    lines: &'a Lines,
    title: &'a str,
    pub line: usize,
}

/// One `key = value`.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
    lines: &'a Lines,
}

impl<'a> Fields<'a> {
    pub fn root(table: &'a DeTable<'a>, lines: &'a Lines) -> Self {
        Self {
            table,
            lines,
            title: "the file",
            line: 1,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'a>> {
        let lines = self.lines;
        self.table.iter().map(move |(key, value)| Field {
            key: key.get_ref(),
            value,
            lines,
        })
    }

    /// Refuses other keys, since a misspelt one would silently leave a default in force.
    pub fn allow(&self, keys: &[&str]) -> Result<(), Problem> {
        let Some(field) = self.iter().find(|field| !keys.contains(&field.key)) else {
            return Ok(());
        };
        let cure = match nearest(field.key, keys.iter().copied()) {
            Some(key) => format!("did you mean \"{key}\"?"),
            None => format!("the keys here are {}", keys.join(", ")),
        };
        Err(Problem::at_line(
            field.line(),
            format!("unknown key \"{}\" in {}; {cure}", field.key, self.title),
        ))
    }

    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        self.iter().find(|field| field.key == key)
    }

    pub fn require(&self, key: &str, example: &str) -> Result<Field<'a>, Problem> {
        self.get(key).ok_or_else(|| {
            Problem::at_line(
                self.line,
                format!(
                    "this {} has no {key}; add a line such as {key} = {example}",
                    self.title
                ),
            )
        })
    }

    /// The line of `key`, or of the table if the key is absent.
    pub fn line_of(&self, key: &str) -> usize {
        self.get(key).map_or(self.line, Field::line)
    }
}

impl<'a> Field<'a> {
    pub fn line(self) -> usize {
        self.lines.at(self.value.span().start)
    }

    pub fn problem(self, message: impl AsRef<str>) -> Problem {
        Problem::at_line(self.line(), format!("{}: {}", self.key, message.as_ref()))
    }

    fn expected(self, what: &str) -> Problem {
        self.problem(format!(
            "found a value of type {}; write {what}",
            self.value.get_ref().type_str()
        ))
    }

    pub fn text(self) -> Result<&'a str, Problem> {
        self.value
            .get_ref()
            .as_str()
            .ok_or_else(|| self.expected("text in quotes"))
    }

    pub fn time(self) -> Result<Duration, Problem> {
        let bare = match self.value.get_ref() {
            DeValue::String(text) => {
                return time::parse(text).map_err(|message| self.problem(message));
            }
            DeValue::Integer(number) => number.as_str(),
            DeValue::Float(number) => number.as_str(),
            _ => return Err(self.expected("a time such as \"1.5ms\"")),
        };
        Err(self.problem(format!(
            "{bare} has no unit; write \"{bare}ms\" or \"{bare}us\", for example, in quotes"
        )))
    }

    /// A whole number from `least` to `most`.
    pub fn integer<T>(self, least: T, most: T) -> Result<T, Problem>
    where
        T: TryFrom<i128> + PartialOrd + std::fmt::Display,
    {
        let number = self
            .value
            .get_ref()
            .as_integer()
            .ok_or_else(|| self.expected("a whole number without quotes"))?;
        let value = i128::from_str_radix(number.as_str(), number.radix())
            .ok()
            .and_then(|value| T::try_from(value).ok());
        value
            .filter(|value| least <= *value && *value <= most)
            .ok_or_else(|| {
                self.problem(format!(
                    "{number} is out of range; write a number from {least} to {most}"
                ))
            })
    }

    pub fn table(self, title: &'a str) -> Result<Fields<'a>, Problem> {
        let table = self
            .value
            .get_ref()
            .as_table()
            .ok_or_else(|| self.expected(title))?;
        Ok(Fields {
            table,
            lines: self.lines,
            title,
            line: self.line(),
        })
    }

    pub fn tables(self, title: &'a str) -> Result<Vec<Fields<'a>>, Problem> {
        let array = self.value.get_ref().as_array();
        let array = array.ok_or_else(|| {
            self.expected(&format!("{title}, with double brackets, above each one"))
        })?;
        array
            .iter()
            .map(|value| Field { value, ..self }.table(title))
            .collect()
    }
}

/// The candidate that `word` is most likely a slip for.
pub(super) fn nearest<'a>(
    word: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let word = word.to_lowercase();
    let length = word.chars().count();
    candidates
        .filter(|candidate| length.max(candidate.chars().count()) <= LONGEST_SUGGESTED)
        .map(|candidate| {
            (
                strsim::osa_distance(&word, &candidate.to_lowercase()),
                candidate,
            )
        })
        .filter(|&(distance, _)| distance <= 1 + length / 4)
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}
