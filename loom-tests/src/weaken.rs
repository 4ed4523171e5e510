//! Weakens one memory ordering of the protocol, to show that some model then fails.
//!
//! `LEFT_RS_WEAKEN=control.rs:120:AcqRel:Release` turns that ordering, on that line, into that one.

use std::panic::Location;
use std::sync::atomic::Ordering;
use std::sync::{LazyLock, Once};

struct Mutation {
    file: String,
    line: u32,
    from: Ordering,
    to: Ordering,
}

static MUTATION: LazyLock<Option<Mutation>> = LazyLock::new(|| {
    let text = std::env::var("LEFT_RS_WEAKEN").ok()?;
    let [file, line, from, to] = text.split(':').collect::<Vec<_>>()[..] else {
        panic!("LEFT_RS_WEAKEN is FILE:LINE:FROM:TO");
    };
    Some(Mutation {
        file: format!("/{file}"),
        line: line.parse().expect("a line number"),
        from: named(from),
        to: named(to),
    })
});

fn named(name: &str) -> Ordering {
    use Ordering::*;
    let mut all = [Relaxed, Acquire, Release, AcqRel, SeqCst].into_iter();
    all.find(|order| format!("{order:?}") == name)
        .expect("an ordering")
}

/// The ordering to use where the caller's source says `order`.
#[track_caller]
pub fn apply(order: Ordering) -> Ordering {
    static REPORT: Once = Once::new();
    let at = Location::caller();
    match &*MUTATION {
        Some(m) if m.line == at.line() && m.from == order && at.file().ends_with(&m.file) => {
            REPORT.call_once(|| eprintln!("the weakened ordering was reached"));
            m.to
        }
        _ => order,
    }
}
