//! The `left-rs` command.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use left_rs_harness::commands::Cli;
use left_rs_harness::file::FileErrors;
use left_rs_harness::output::escape;

fn main() -> ExitCode {
    let result = Cli::parse().run().and_then(|outcome| {
        print(&outcome.text).context("cannot write to standard output")?;
        Ok(outcome.passed)
    });
    match result {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            let messages = match error.downcast::<FileErrors>() {
                Ok(FileErrors(messages)) => messages,
                Err(error) => vec![format!("{error:#}")],
            };
            for message in messages {
                // If standard error is closed too, the status is all that is left.
                let _ = writeln!(io::stderr(), "error: {}", escape::terminal(&message));
            }
            ExitCode::from(2)
        }
    }
}

fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush())
    {
        // A reader such as `head` has seen enough, and the verdict still stands.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}
