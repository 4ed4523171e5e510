//! The values of `plan --free`, which the advice of `analyze` also tries and prints.

use std::fmt;

use clap::ValueEnum;
use left_rs::analysis::TaskSetBuilder;

/// What a plan chooses.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Choice {
    Cores,
    Priorities,
    Policies,
}

impl Choice {
    /// The description without what it says of `choices`.
    pub fn free(builder: &TaskSetBuilder, choices: &[Self]) -> TaskSetBuilder {
        let forget = |builder: TaskSetBuilder, choice: &Self| match choice {
            Self::Cores => builder.without_cores(),
            Self::Priorities => builder.without_priorities(),
            Self::Policies => builder.without_policies(),
        };
        choices.iter().fold(builder.clone(), forget)
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
