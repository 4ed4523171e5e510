//! The text of each thread's last failure.

use std::cell::Cell;
use std::ffi::c_char;
use std::fmt::{self, Write};

const MESSAGE_BYTES: usize = 1024;

// It has no destructor, because registering one would allocate.
thread_local! {
    static MESSAGE: [Cell<u8>; MESSAGE_BYTES] = const { [const { Cell::new(0) }; MESSAGE_BYTES] };
}

/// What is left of the message's room, without its final NUL.
struct Room<'a>(&'a [Cell<u8>]);

impl Write for Room<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            let (used, left) = self
                .0
                .split_at_checked(character.len_utf8())
                .ok_or(fmt::Error)?;
            for (to, byte) in used.iter().zip(character.encode_utf8(&mut [0; 4]).bytes()) {
                to.set(byte);
            }
            self.0 = left;
        }
        Ok(())
    }
}

/// Keeps as many whole characters as fit. It allocates nothing.
#[cold]
pub(crate) fn remember(text: &dyn fmt::Display) {
    MESSAGE.with(|message| {
        let mut room = Room(&message[..MESSAGE_BYTES - 1]);
        let _ = write!(room, "{text}");
        message[MESSAGE_BYTES - 1 - room.0.len()].set(0);
    });
}

/// The cause of this thread's last failed call and, for set-up, the cure. Empty if none has failed.
/// The text lasts until the thread's next failure or its end. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_last_error() -> *const c_char {
    MESSAGE.with(|message| message.as_ptr().cast())
}
