//! The files that options such as `--report` name.

use std::fs::{self, Metadata, OpenOptions};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::Outcome;
use crate::output;

/// A command's output files. The name `-` is standard output, where the file replaces the table.
pub(super) struct Outputs {
    piped: Option<String>,
}

impl Outputs {
    /// Refuses, before any long work, files that cannot be written or that would overwrite the
    /// input or each other. `files` pairs each option's name with its value.
    pub fn check(input: &Path, files: &[(&str, &Option<PathBuf>)], json: bool) -> Result<Self> {
        let mut created = Vec::new();
        let result = check(input, files, json, &mut created);
        for path in created {
            // At worst an empty file stays behind.
            let _ = fs::remove_file(path);
        }
        result.map(|()| Self { piped: None })
    }

    /// Writes one of the files, if it was asked for.
    pub fn write(
        &mut self,
        path: &Option<PathBuf>,
        contents: impl FnOnce() -> String,
    ) -> Result<()> {
        match path {
            Some(path) if is_dash(path) => self.piped = Some(contents()),
            Some(path) => output::save(path, &contents())?,
            None => {}
        }
        Ok(())
    }

    /// The command's outcome, with the file named `-` in place of its text.
    pub fn finish(self, outcome: Outcome) -> Outcome {
        Outcome {
            text: self.piped.unwrap_or(outcome.text),
            ..outcome
        }
    }
}

fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// The same for every name of one file, links included. Devices and pipes lose nothing, and have none.
fn identity(file: &Metadata) -> Option<(u64, u64)> {
    file.is_file().then(|| (file.dev(), file.ino()))
}

fn check(
    input: &Path,
    files: &[(&str, &Option<PathBuf>)],
    json: bool,
    created: &mut Vec<PathBuf>,
) -> Result<()> {
    let identity_of = |path: &Path| fs::metadata(path).ok().as_ref().and_then(identity);
    let input = identity_of(if is_dash(input) {
        Path::new("/dev/stdin")
    } else {
        input
    });
    let mut piped = json.then_some("--json");
    let mut written = Vec::new();
    for &(option, path) in files {
        let Some(path) = path else { continue };
        if is_dash(path) {
            if let Some(other) = piped.replace(option) {
                bail!("{other} and {option} both write to standard output; give {option} a file");
            }
            continue;
        }
        let (name, before) = (path.display(), fs::metadata(path).ok());
        // Opening a named pipe would end its reader's input.
        if before
            .as_ref()
            .is_none_or(|old| old.is_file() || old.is_dir())
        {
            let probe = OpenOptions::new().append(true).create(true).open(path);
            probe.with_context(|| format!("cannot write {name}"))?;
        }
        if before.is_none() {
            created.extend(fs::canonicalize(path));
        }
        let Some(file) = identity_of(path) else {
            continue;
        };
        ensure!(
            Some(file) != input,
            "{name} is the task-set file; write the output elsewhere"
        );
        if let Some((other, _)) = written.iter().find(|&&(_, taken)| taken == file) {
            bail!("{other} and {option} both write to {name}; give each a file of its own");
        }
        written.push((option, file));
    }
    Ok(())
}
