//! The points of the study.

use super::Parameters;

/// One parameter, varied while the others keep their defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sweep {
    /// The number of cores
    Cores,
    /// Tasks per core
    Tasks,
    /// The share of tasks that use resources
    Sharing,
    /// The longest critical section
    Length,
    /// The most requests per job to one resource
    Accesses,
    /// The largest fault budget
    Faults,
    /// Only the default point
    Default,
}

impl Sweep {
    /// The six sweeps of the paper.
    pub const PAPER: [Self; 6] = [
        Self::Cores,
        Self::Tasks,
        Self::Sharing,
        Self::Length,
        Self::Accesses,
        Self::Faults,
    ];

    /// Its name on the command line and in results.
    pub fn name(self) -> &'static str {
        self.definition().0
    }

    /// What its values mean.
    pub fn axis(self) -> &'static str {
        self.definition().1
    }

    /// The values that it takes.
    pub fn values(self) -> &'static [f64] {
        self.definition().2
    }

    fn definition(self) -> (&'static str, &'static str, &'static [f64]) {
        match self {
            Self::Cores => ("cores", "Cores", &[2., 4., 6., 8., 10., 12., 14., 16.]),
            Self::Tasks => ("tasks", "Tasks per core", &[2., 3., 4., 5., 6., 7., 8., 9.]),
            Self::Sharing => (
                "sharing",
                "Share of tasks that use resources",
                &[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8],
            ),
            Self::Length => (
                "length",
                "Longest critical section (µs)",
                &[15., 50., 100., 150., 200., 250., 300.],
            ),
            Self::Accesses => (
                "accesses",
                "Most requests per job to one resource",
                &[1., 5., 10., 15., 20., 25., 30., 35.],
            ),
            Self::Faults => (
                "faults",
                "Largest fault budget",
                &[0., 1., 2., 3., 4., 5., 6., 7.],
            ),
            Self::Default => ("default", "The default point", &[0.]),
        }
    }

    pub(super) fn parameters(self, value: f64) -> Parameters {
        let mut parameters = Parameters::default();
        match self {
            Self::Cores => parameters.cores = value as usize,
            Self::Tasks => parameters.tasks_per_core = value as usize,
            Self::Sharing => parameters.sharing = value,
            Self::Length => parameters.length = value as u64,
            Self::Accesses => parameters.accesses = value as u32,
            Self::Faults => parameters.faults = value as u32,
            Self::Default => {}
        }
        parameters
    }
}
