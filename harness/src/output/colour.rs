//! One colour for each protocol, the same in every chart.

use std::fmt;

/// Red, green and blue. It prints as CSS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Colour(pub u8, pub u8, pub u8);

impl fmt::Display for Colour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:02x}{:02x}{:02x}", self.0, self.1, self.2)
    }
}

/// The Okabe-Ito palette, which suits colour-blind readers, and two darker colours. A variant
/// stands before the name that it starts with.
const PROTOCOLS: [(&str, Colour); 8] = [
    ("left-rs-tuned", Colour(0, 158, 115)),
    ("left-rs-published", Colour(0, 0, 0)),
    ("left-rs, requeue", Colour(0, 114, 178)),
    ("left-rs, yield", Colour(51, 34, 136)),
    ("left-rs", Colour(86, 180, 233)),
    ("msrp-ft-of", Colour(230, 159, 0)),
    ("msrp-ft", Colour(213, 94, 0)),
    ("checkpointing", Colour(204, 121, 167)),
];
/// For the locks and everything else that is compared with the protocols.
const OTHER: Colour = Colour(110, 110, 110);

/// The colour of the protocol whose name `label` starts with, or grey.
pub fn of(label: &str) -> Colour {
    let protocol = PROTOCOLS.iter().find(|(name, _)| label.starts_with(name));
    protocol.map_or(OTHER, |&(_, colour)| colour)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_protocol_has_a_colour_of_its_own() {
        let mut colours = PROTOCOLS.map(|(name, _)| of(name).to_string()).to_vec();
        colours.push(of("pi-mutex").to_string());
        colours.sort();
        colours.dedup();
        assert_eq!(colours.len(), PROTOCOLS.len() + 1);
        assert_eq!(of("left-rs, in-place"), of("left-rs"));
    }
}
