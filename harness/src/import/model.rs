//! A model's sections, and its elements by name.

use std::collections::HashMap;

use anyhow::Result;

use super::xml::{Element, Reference};
use crate::output::escape::excerpt;

/// The first in which tasks and runnables have an `activityGraph`.
const OLDEST_VERSION: [u32; 3] = [0, 9, 7];

pub(super) struct Model<'a> {
    roots: Vec<Element<'a>>,
    /// With their positions in the order of the files.
    named: HashMap<Reference, (usize, Element<'a>)>,
    in_order: Vec<Element<'a>>,
}

impl<'a> Model<'a> {
    pub fn new(roots: impl Iterator<Item = Element<'a>>) -> Result<Self> {
        let mut model = Self {
            roots: roots.collect(),
            named: HashMap::new(),
            in_order: Vec::new(),
        };
        model.roots.iter().copied().try_for_each(check_version)?;
        let listed = model.sections().flat_map(Element::elements);
        let hardware = model
            .all("hwModel", "structures")
            .flat_map(Element::descendants);
        for element in Vec::from_iter(listed.chain(hardware)) {
            model.define(element)?;
        }
        Ok(model)
    }

    fn define(&mut self, element: Element<'a>) -> Result<()> {
        let kind = match (element.tag(), element.kind()) {
            ("tasks", _) => "Task",
            ("runnables", _) => "Runnable",
            ("labels", _) => "Label",
            ("stimuli" | "domains" | "definitions", kind) | (_, kind @ "ProcessingUnit") => kind,
            _ => return Ok(()),
        };
        let reference = Reference {
            name: element.name(),
            kind: kind.to_owned(),
        };
        if let Some((_, first)) = self.named.insert(reference, (self.in_order.len(), element)) {
            return Err(element.error(format!(
                "the {} \"{}\" is already defined at {}; rename one of them",
                excerpt(kind),
                excerpt(&element.name()),
                first.place()
            )));
        }
        self.in_order.push(element);
        Ok(())
    }

    /// The roots' children, such as `swModel`.
    pub fn sections(&self) -> impl Iterator<Item = Element<'a>> {
        self.roots.iter().flat_map(|root| root.elements())
    }

    /// The children with this tag of the sections with that one.
    pub fn all(
        &self,
        section: &'static str,
        tag: &'static str,
    ) -> impl Iterator<Item = Element<'a>> {
        let sections = self.sections().filter(move |known| known.tag() == section);
        sections.flat_map(move |section| section.children(tag))
    }

    /// The number of the element that `from` refers to. Numbers follow the order of the files.
    pub fn number(&self, from: Element<'a>, reference: &Reference) -> Result<usize> {
        let found = self.named.get(reference).map(|&(number, _)| number);
        found.ok_or_else(|| {
            from.error(format!(
                "there is no {} \"{}\"; if the model is split over several files, name them all",
                excerpt(&reference.kind),
                excerpt(&reference.name)
            ))
        })
    }

    pub fn element(&self, number: usize) -> Element<'a> {
        self.in_order[number]
    }

    /// The number of the element that an attribute, which `from` must have, refers to.
    pub fn follow(&self, from: Element<'a>, attribute: &'static str) -> Result<usize> {
        let missing = || {
            from.error(format!(
                "this {} has no {attribute}; give it one",
                excerpt(from.kind())
            ))
        };
        self.number(from, &from.reference(attribute).ok_or_else(missing)?)
    }
}

fn check_version(root: Element<'_>) -> Result<()> {
    let namespace = root.namespace();
    if root.tag() != "Amalthea" || !namespace.contains("amalthea") {
        let tag = excerpt(root.tag());
        return Err(root.error(format!(
            "this is not an Amalthea model: its root is <{tag}>"
        )));
    }
    let version = namespace.rsplit('/').next().unwrap_or_default();
    let numbers = version
        .split('.')
        .map_while(|part| part.parse::<u32>().ok());
    if !namespace.contains("app4mc") || numbers.lt(OLDEST_VERSION) {
        return Err(root.error(format!(
            "version {} of Amalthea is too old; migrate the model to 0.9.7 or later with APP4MC",
            excerpt(version)
        )));
    }
    Ok(())
}
