//! A shared resource whose file is overwritten at random.

use std::fs::OpenOptions;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use proptest::prelude::RngCore;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::support::{self, Name};
use crate::{GlobalResource, Task, inspect_shared};

type State = [u64; 4];

/// The control word, the flags, the first slots, the readers' slots, the ownership, the records.
const PARTS: [Range<u64>; 6] = [
    256..264,
    512..768,
    768..1024,
    17_152..17_280,
    33_536..37_248,
    37_248..40_704,
];

/// Where this process has mapped the file with this inode.
fn mappings(inode: u64) -> Vec<Range<usize>> {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let ours = |line: &&str| line.split_whitespace().nth(4) == Some(&inode.to_string());
    let range = |line: &str| {
        let mut ends = line
            .split(['-', ' '])
            .map(|end| usize::from_str_radix(end, 16).unwrap());
        ends.next().unwrap()..ends.next().unwrap()
    };
    maps.lines().filter(ours).map(range).collect()
}

#[test]
fn garbage_gives_an_error_or_a_panic_and_no_access_outside_the_mapping() {
    let _watchdog = support::watchdog(support::PATIENCE);
    let (mut survived, mut panicked) = (0, 0);
    for seed in 0..120 {
        let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
        let name = Name::new("garbage");
        let builder = GlobalResource::<State>::shared(&name.0)
            .writers(3)
            .readers(2);
        let resource = builder
            .overrun_limit(Duration::from_micros(10))
            .open_or_create([0; 4])
            .unwrap();
        let (mut handle, mut reader) = (resource.handle().unwrap(), resource.reader().unwrap());
        let path = format!("/dev/shm/left-rs.{}", name.0);
        let file = OpenOptions::new().write(true).open(path).unwrap();
        let mapped = mappings(file.metadata().unwrap().ino());

        for part in PARTS {
            let mut bytes = vec![0; (part.end - part.start) as usize];
            random.fill_bytes(&mut bytes);
            // Wild numbers fail the first check, so most runs get small ones, which go deeper.
            let mask = [0xff, 0x03, 0x81, 0x01][random.next_u32() as usize % 4];
            bytes.iter_mut().for_each(|byte| *byte &= mask);
            if part == PARTS[0] && seed % 4 != 0 {
                bytes[..2].copy_from_slice(
                    &((random.next_u32() % 9) as u16 | (random.next_u32() as u16 & 0xfc00))
                        .to_le_bytes(),
                );
            }
            if seed % 8 == 0 || random.next_u32() % 2 == 0 {
                file.write_all_at(&bytes, part.start).unwrap();
            }
        }

        let seen = std::cell::RefCell::new(Vec::new());
        let see = |state: &State| seen.borrow_mut().push(state.as_ptr_range());
        let test = |before: &State, after: &State, _: &()| {
            [before, after].into_iter().for_each(see);
            true
        };
        let mut task = Task::builder("garbage").prepare().unwrap();
        let soon = Duration::from_millis(2);
        let mut attempt = |work: &mut dyn FnMut()| match panic::catch_unwind(AssertUnwindSafe(work))
        {
            Ok(()) => survived += 1,
            Err(panic) => {
                let message = panic
                    .downcast_ref::<&str>()
                    .copied()
                    .unwrap_or("another panic");
                assert!(message.contains("corrupt"), "seed {seed}: {message}");
                panicked += 1;
            }
        };
        for _ in 0..2 {
            attempt(&mut || reader.read(see));
            attempt(&mut || {
                _ = handle.until(Instant::now() + soon).update(
                    &mut task.job().unwrap(),
                    |_| (),
                    test,
                )
            });
        }
        attempt(&mut || _ = resource.updater(soon).unwrap().update(|_| (), test));
        attempt(&mut || _ = inspect_shared(&name.0));
        for state in seen.into_inner() {
            let inside = |map: &Range<usize>| {
                map.start <= state.start as usize && state.end as usize <= map.end
            };
            assert!(
                mapped.iter().any(inside),
                "seed {seed}: {state:?} is outside {mapped:x?}"
            );
        }
    }
    assert!(
        survived > 100 && panicked > 100,
        "{survived} and {panicked}"
    );
}
