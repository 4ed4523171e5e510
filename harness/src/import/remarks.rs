//! What an import assumed and what it left out, each kind once.

use std::collections::BTreeSet;

use super::xml::Element;
use crate::output::escape::excerpt;

/// A model can name kinds of element without end. Those past this many share one line.
const MAX_KINDS: usize = 100;
const EXAMPLES: usize = 4;

struct Omission<'a> {
    what: String,
    first: Element<'a>,
    names: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct Remarks<'a> {
    assumptions: Vec<String>,
    omissions: Vec<Omission<'a>>,
}

impl<'a> Remarks<'a> {
    /// A sentence for the file's comments.
    pub fn assume(&mut self, sentence: &str) {
        if !self.assumptions.iter().any(|known| known == sentence) {
            self.assumptions.push(sentence.to_owned());
        }
    }

    /// Notes that `element` is not carried over. `what` names its kind, in the plural.
    pub fn omit(&mut self, element: Element<'a>, what: &str) {
        let position = |what| self.omissions.iter().position(|known| known.what == what);
        let what = match position(what) {
            None if self.omissions.len() >= MAX_KINDS => "further kinds of element",
            _ => what,
        };
        let index = position(what).unwrap_or(self.omissions.len());
        if index == self.omissions.len() {
            self.omissions.push(Omission {
                what: what.to_owned(),
                first: element,
                names: BTreeSet::new(),
            });
        }
        let name = element.attribute("name").map(excerpt);
        self.omissions[index].names.extend(name);
    }

    pub fn assumptions(&self) -> Vec<String> {
        self.assumptions.clone()
    }

    /// Each as `file:line: what (names)`.
    pub fn omissions(&self) -> Vec<String> {
        let line = |Omission { what, first, names }: &Omission<'_>| {
            let shown = Vec::from_iter(names.iter().take(EXAMPLES).map(String::as_str)).join(", ");
            let names = match names.len() {
                0 => String::new(),
                1..=EXAMPLES => format!(" ({shown})"),
                count => format!(" ({shown} and {} more)", count - EXAMPLES),
            };
            format!("{}: {what}{names}", first.place())
        };
        self.omissions.iter().map(line).collect()
    }
}
