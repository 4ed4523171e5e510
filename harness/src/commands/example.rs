//! `left-rs example`.

use super::Outcome;

pub(super) fn run() -> Outcome {
    Outcome {
        text: include_str!("../../tasksets/starter.toml").to_owned(),
        passed: true,
    }
}
