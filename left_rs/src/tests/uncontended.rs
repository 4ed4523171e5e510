//! An update that meets nobody takes the short way. The long one gives the same result at twice the
//! cost, so only the steps tell them apart.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::probe;
use crate::step::Step;
use crate::{AdoptedTask, GlobalResource, Handle, Task};

/// Makes an update that is rejected `faults` times, and tells whether it took the short way.
fn is_short(task: &mut AdoptedTask, handle: &mut Handle<u32>, faults: usize) -> bool {
    let steps = Rc::new(RefCell::new(Vec::new()));
    let seen = Rc::clone(&steps);
    probe::install(move |step| seen.borrow_mut().push(step));
    let mut verdicts = (0..).map(|tries| tries == faults);
    let test = |_: &u32, _: &u32, _: &()| verdicts.next().unwrap();
    handle
        .update(&mut task.job().unwrap(), |n| *n += 1, test)
        .unwrap();
    !steps.take().contains(&Step::AwaitClose)
}

#[test]
fn only_the_first_update_and_one_that_faults_take_the_long_way() {
    for limit in [None, Some(Duration::from_secs(1))] {
        for idle in [0, 1, 2, 32] {
            let builder = GlobalResource::builder(0);
            let resource = match limit {
                Some(limit) => builder.overrun_limit(limit).build(),
                None => builder.build(),
            };
            let _others: Vec<_> = (0..idle)
                .map(|_| (resource.handle().unwrap(), resource.reader().unwrap()))
                .collect();
            let mut task = Task::builder("alone").fault_budget(1).prepare().unwrap();
            let mut handle = resource.handle().unwrap();
            assert_eq!(
                [0, 0, 0, 1, 0].map(|faults| is_short(&mut task, &mut handle, faults)),
                [false, true, true, false, true],
                "{idle} idle handles and readers, limit {limit:?}"
            );
        }
    }
}
