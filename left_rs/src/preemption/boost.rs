//! Raising the calling thread for a while, by system call.

use crate::os::clock::TimerSlack;
use crate::os::sched::Scheduling;

#[derive(Clone, Copy)]
pub(super) struct Boost {
    /// Read afresh each time: the host may have changed it since the task attached.
    own: Scheduling,
    raised: Scheduling,
    /// The kernel forgets it while a thread is real-time.
    slack: Option<TimerSlack>,
}

impl Boost {
    /// `None` if the thread is that urgent already.
    pub fn begin(priority: i32) -> nix::Result<Option<Self>> {
        let own = Scheduling::current()?;
        if own.priority >= priority || own.has_reservation() {
            return Ok(None);
        }
        let (raised, slack) = (
            own.at(priority),
            (!own.is_real_time()).then(TimerSlack::current),
        );
        raised.apply_briefly()?;
        Ok(Some(Self { own, raised, slack }))
    }

    /// Goes back, unless the host has changed the thread meanwhile.
    pub fn end(self) {
        if Scheduling::current().is_ok_and(|now| now != self.raised) {
            return;
        }
        // Lowering a priority is always allowed.
        let _ = self.own.apply_briefly();
        self.slack.inspect(|slack| slack.apply());
    }
}
