//! Shows that no slot or buffer has leaked, by needing as many as there can be at once.

use std::collections::BTreeSet;
use std::sync::{RwLock, mpsc};

use anyhow::{Context, Result, ensure};
use left_rs::{GlobalResource, SharedInfo, Task};

use crate::progress::PATIENCE;
use crate::state::{PEERS, State, USERS};

/// Takes the slots of all the peers, which must be dead. One after another, each new reader and
/// writer stalls on a state of its own, and `commit` moves the resource on. All the buffers that
/// they hold must differ, and stay as they are.
pub fn occupy_everything(
    resource: &GlobalResource<State>,
    mut commit: impl FnMut() -> Result<()>,
) -> Result<()> {
    let (holds, held) = mpsc::channel();
    let release = RwLock::new(());
    // Says which buffers it holds, and later whether they are unchanged.
    let stall = |buffers: &[&State]| {
        let updates: Vec<_> = buffers.iter().map(|state| state.updates).collect();
        let addresses = buffers
            .iter()
            .map(|&state| std::ptr::from_ref(state).addr());
        let _ = holds.send(addresses.collect::<Vec<_>>());
        drop(release.read());
        let mut pairs = buffers.iter().zip(updates);
        pairs.all(|(state, updates)| state.is_whole() && state.updates == updates)
    };
    std::thread::scope(|scope| {
        let stalling = release.write();
        let (mut threads, mut addresses) = (Vec::new(), BTreeSet::new());
        for slot in 0..2 * PEERS {
            threads.push(if slot < PEERS {
                let mut reader = resource.reader().context("a reader's slot has leaked")?;
                scope.spawn(move || Ok(reader.read(|state| stall(&[state]))))
            } else {
                let mut handle = resource.handle().context("a writer's slot has leaked")?;
                scope.spawn(move || -> Result<bool> {
                    let mut task = Task::builder("audit").best_effort(true).prepare()?;
                    let mut unchanged = None;
                    // It fails its test, so it commits nothing.
                    let _ = handle.update(
                        &mut task.job()?,
                        |_| (),
                        |before, after, ()| {
                            unchanged.get_or_insert_with(|| stall(&[before, after]));
                            false
                        },
                    );
                    unchanged.context("a writer never ran")
                })
            });
            for address in held.recv_timeout(PATIENCE).context("a new user hangs")? {
                ensure!(addresses.insert(address), "two users hold one buffer");
            }
            commit()?;
        }
        // Enough for the supervisor's spare to come round to any buffer that is wrongly free.
        (0..8 * PEERS).try_for_each(|_| commit())?;
        drop(stalling);
        for thread in threads {
            let unchanged = thread.join().ok().context("a user panicked")??;
            ensure!(unchanged, "a buffer changed while it was in use");
        }
        Ok(())
    })
}

/// Checks the region's own books, once the supervisor is the only user left.
pub fn check_at_rest(info: &SharedInfo) -> Result<()> {
    let slots = [info.writers.len(), info.readers.len()];
    ensure!(
        slots == [1, 1] && info.queue.is_empty() && info.free_buffers == 2 * USERS,
        "a slot, a request or a buffer was left over: {info:?}"
    );
    Ok(())
}
