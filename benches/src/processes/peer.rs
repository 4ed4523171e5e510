//! Another process, which never outlives this one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal::SIGKILL, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getpid, getppid};

use super::mapped::Mapped;

/// Long enough for an emulated machine.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_micros(500);

/// Sleeps until `done`.
pub fn wait_until(mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !done()? {
        ensure!(began.elapsed() < PATIENCE, "the other process is stuck");
        std::thread::sleep(POLL);
    }
    Ok(())
}

/// What a peer and its parent tell each other.
#[derive(Default)]
pub struct Link {
    ready: AtomicUsize,
    over: AtomicBool,
}

impl Link {
    /// Says that one more of the peer's threads is at work.
    pub fn ready(&self) {
        self.ready.fetch_add(1, SeqCst);
    }

    /// Whether the parent wants the peer to end.
    pub fn is_over(&self) -> bool {
        self.over.load(SeqCst)
    }
}

/// A child. Only dropping it reaps it, so its id cannot be another's. That also kills it.
pub struct Peer {
    pid: Pid,
    link: Mapped<Link>,
}

impl Peer {
    /// Runs `work` in a copy of this process. Call it between runs of workers, on the only thread.
    pub fn start(work: impl FnOnce(&Link) -> Result<()>) -> Result<Self> {
        let (parent, link) = (getpid(), Mapped::new(Link::default())?);
        // SAFETY: no worker is running, so the child inherits no lock that another thread holds.
        if let ForkResult::Parent { child } = unsafe { fork() }.context("cannot start a peer")? {
            return Ok(Self { pid: child, link });
        }
        let result = catch_unwind(AssertUnwindSafe(|| {
            set_pdeathsig(SIGKILL)?;
            ensure!(getppid() == parent, "its parent has ended");
            work(&link)
        }));
        if let Ok(Err(error)) = &result {
            eprintln!("error in a peer: {error:#}");
        }
        // SAFETY: it only ends the process, and leaves the parent's destructors to the parent.
        unsafe { libc::_exit(i32::from(!matches!(result, Ok(Ok(()))))) }
    }

    fn status(&self) -> Result<WaitStatus> {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        Ok(waitid(Id::Pid(self.pid), flags)?)
    }

    /// Waits until so many of its threads are at work.
    pub fn wait_for(&self, threads: usize) -> Result<()> {
        wait_until(|| {
            let status = self.status()?;
            let alive = status == WaitStatus::StillAlive;
            ensure!(alive, "a peer ended early: {status:?}");
            Ok(self.link.ready.load(SeqCst) >= threads)
        })
    }

    /// Asks it to end, and waits until it has.
    pub fn finish(self) -> Result<()> {
        self.link.over.store(true, SeqCst);
        wait_until(|| Ok(self.status()? != WaitStatus::StillAlive))?;
        let status = self.status()?;
        let fine = matches!(status, WaitStatus::Exited(_, 0));
        ensure!(fine, "a peer failed: {status:?}");
        Ok(())
    }

    /// Does not wait for its death.
    pub fn kill(&self) -> Result<()> {
        Ok(kill(self.pid, SIGKILL)?)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // Neither can fail for a child that has not been reaped.
        let _ = self.kill();
        let _ = waitpid(self.pid, None);
    }
}
