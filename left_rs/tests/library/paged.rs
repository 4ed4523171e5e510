//! `Paged` against a plain `Vec`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use left_rs::{AccessError, Checkpointed, GlobalResource, LocalResource, Paged, Task};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::adopted;
use crate::hot_path::heap_calls;

thread_local! {
    static COPIES: Cell<usize> = const { Cell::new(0) };
    /// The copy that panics, by its number.
    static FAILING_COPY: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Four fill a page, so that short arrays have deep trees. Its copies are counted, and can panic.
#[derive(Debug, PartialEq)]
#[repr(align(128))]
struct Element(u32);

const PAGE: usize = 4;

impl Clone for Element {
    fn clone(&self) -> Self {
        Self(self.0)
    }

    fn clone_from(&mut self, source: &Self) {
        if FAILING_COPY.get() == Some(COPIES.replace(COPIES.get() + 1)) {
            self.0 = u32::MAX;
            panic_quietly();
        }
        self.0 = source.0;
    }
}

fn panic_quietly() -> ! {
    panic::resume_unwind(Box::new(()))
}

/// Runs `work`, in which the copy of this number panics. `None` after any panic.
fn with_failing_copy<R>(copy: Option<usize>, work: impl FnOnce() -> R) -> Option<R> {
    COPIES.set(0);
    FAILING_COPY.set(copy);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    FAILING_COPY.set(None);
    result.ok()
}

fn filled(length: usize, value: u32) -> Paged<Element> {
    (0..length).map(|_| Element(value)).collect()
}

fn values(array: &Paged<Element>) -> Vec<u32> {
    array.iter().map(|element| element.0).collect()
}

/// Around each change in the tree's depth, and with a last page that is full or not.
fn lengths() -> impl Strategy<Value = usize> {
    select(&[0, 1, 4, 5, 32, 33, 70, 256, 257, 600][..])
}

#[derive(Clone, Copy, Debug)]
struct Write {
    start: Index,
    length: usize,
    add: u32,
}

fn writes() -> impl Strategy<Value = Write> {
    let length = prop_oneof![4 => 0..6_usize, 1 => 0..300_usize];
    (any::<Index>(), length, 1..1000_u32).prop_map(|(start, length, add)| Write {
        start,
        length,
        add,
    })
}

impl Write {
    fn range(self, length: usize) -> Range<usize> {
        let start = self.start.index(length + 1);
        start..length.min(start + self.length)
    }

    /// In each of the ways to write.
    fn apply(self, array: &mut Paged<Element>) {
        let range = self.range(array.len());
        let add = |element: &mut Element| element.0 = element.0.wrapping_add(self.add);
        match self.add % 3 {
            0 => array.slice_mut(range).iter_mut().for_each(add),
            1 => array[range].iter_mut().for_each(add),
            _ => range.for_each(|index| add(&mut array[index])),
        }
    }

    fn apply_to_model(self, model: &mut [u32]) {
        for index in self.range(model.len()) {
            model[index] = model[index].wrapping_add(self.add);
        }
    }
}

/// A step on one of several arrays. Most involve a second.
#[derive(Clone, Debug)]
enum Step {
    Write(Write),
    CloneFrom { failing_copy: Option<usize> },
    Clone,
    Swap,
    Unrelated { length: Option<usize>, value: u32 },
}

fn steps() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => writes().prop_map(Step::Write),
        8 => prop::option::weighted(0.4, 0..12_usize).prop_map(|failing_copy| Step::CloneFrom { failing_copy }),
        1 => Just(Step::Clone),
        1 => Just(Step::Swap),
        1 => (prop::option::weighted(0.2, lengths()), 0..2_u32)
            .prop_map(|(length, value)| Step::Unrelated { length, value }),
    ]
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Pass,
    /// The first execution writes somewhere else too, and fails its test.
    FaultOnce(Index),
    FaultAlways,
    PanicInBody,
    PanicInCopy(usize),
}

fn endings() -> impl Strategy<Value = Ending> {
    prop_oneof![
        4 => Just(Ending::Pass),
        2 => any::<Index>().prop_map(Ending::FaultOnce),
        1 => Just(Ending::FaultAlways),
        1 => Just(Ending::PanicInBody),
        1 => (0..8_usize).prop_map(Ending::PanicInCopy),
    ]
}

type Body<'a> = &'a mut dyn FnMut(&mut Paged<Element>) -> bool;

/// Makes one update through `section`, whose test is what the body returns, and follows it in
/// `model`. Every execution must start from the model.
fn update(
    model: &mut [u32],
    (write, ending): (Write, Ending),
    section: impl FnOnce(Body<'_>) -> Result<bool, AccessError>,
) {
    let (mut executions, mut wrong_copies) = (0, 0);
    let mut body = |array: &mut Paged<Element>| {
        executions += 1;
        wrong_copies += usize::from(values(array) != model);
        write.apply(array);
        match ending {
            Ending::FaultOnce(start) if executions == 1 => Write { start, ..write }.apply(array),
            Ending::FaultAlways => {}
            Ending::PanicInBody => panic_quietly(),
            _ => return true,
        }
        false
    };
    let failing_copy = match ending {
        Ending::PanicInCopy(copy) => Some(copy),
        _ => None,
    };
    let result = with_failing_copy(failing_copy, || section(&mut body));
    assert_eq!(wrong_copies, 0);
    match (ending, result) {
        (Ending::FaultAlways, Some(Err(AccessError::BudgetExhausted))) => {}
        (Ending::PanicInBody | Ending::PanicInCopy(_), None) => {}
        (_, Some(Ok(true))) => write.apply_to_model(model),
        unexpected => panic!("{unexpected:?}"),
    }
}

#[derive(Clone)]
struct World {
    cells: Paged<Element>,
    updates: u32,
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_array_can_be_copied_from_any_other(
        length in lengths(),
        steps in vec((0..4_usize, 1..4_usize, steps()), 0..80),
    ) {
        let mut arrays = vec![filled(length, 0); 4];
        let mut models = vec![vec![0; length]; 4];
        for (to, distance, step) in steps {
            let from = (to + distance) % 4;
            let mut array = std::mem::replace(&mut arrays[to], filled(0, 0));
            match step {
                Step::Write(write) => {
                    write.apply(&mut array);
                    write.apply_to_model(&mut models[to]);
                }
                Step::CloneFrom { failing_copy } => {
                    let copied = with_failing_copy(failing_copy, || array.clone_from(&arrays[from]));
                    // After a panic it may hold anything, but later copies must know that.
                    models[to] = copied.map_or_else(|| values(&array), |()| models[from].clone());
                }
                Step::Clone => (array, models[to]) = (arrays[from].clone(), models[from].clone()),
                Step::Swap => {
                    std::mem::swap(&mut array, &mut arrays[from]);
                    models.swap(to, from);
                }
                Step::Unrelated { length: other, value } => {
                    array = filled(other.unwrap_or(length), value);
                    models[to] = values(&array);
                }
            }
            prop_assert_eq!(&values(&array), &models[to]);
            let written: BTreeSet<_> = array.written_since(&arrays[from]).flatten().collect();
            for (index, value) in models[to].iter().enumerate() {
                prop_assert!(written.contains(&index) || models[from].get(index) == Some(value));
            }
            arrays[to] = array;
        }
    }

    #[test]
    fn exactly_the_written_pages_are_reported_and_copied(
        length in lengths(),
        executions in vec(vec(writes(), 0..5), 1..5),
    ) {
        let mut before = filled(length, 0);
        let mut after = before.clone();
        for writes in executions {
            writes.iter().for_each(|write| write.apply(&mut after));
            let touched = writes.iter().flat_map(|write| write.range(length));
            let pages: BTreeSet<_> = touched.map(|index| index / PAGE).collect();
            let expected: Vec<_> = (0..length).filter(|i| pages.contains(&(i / PAGE))).collect();

            let ranges: Vec<_> = after.written_since(&before).collect();
            prop_assert!(ranges.windows(2).all(|pair| pair[0].end < pair[1].start));
            prop_assert!(ranges.iter().all(|range| !range.is_empty()));
            prop_assert_eq!(&ranges.into_iter().flatten().collect::<Vec<_>>(), &expected);

            with_failing_copy(None, || before.clone_from(&after));
            prop_assert_eq!(COPIES.get(), expected.len());
            std::mem::swap(&mut before, &mut after);
        }
    }

    /// Rare writers have spares that are far behind, and a read makes a writer trade its spare.
    #[test]
    fn several_writers_agree_with_a_vec(
        length in lengths(),
        from_factory: bool,
        updates in vec((select(&[0, 0, 0, 0, 1, 1, 2][..]), any::<bool>(), writes(), endings()), 0..40),
    ) {
        let resource = match from_factory {
            true => GlobalResource::from_factory(move || Box::new(filled(length, 0))).build(),
            false => GlobalResource::new(filled(length, 0)),
        };
        let mut handles = [(); 3].map(|()| resource.handle().unwrap());
        let (mut reader, mut task, mut model) = (resource.reader().unwrap(), adopted(1), vec![0; length]);
        for (writer, during_a_read, write, ending) in updates {
            let mut job = task.job().unwrap();
            let mut go = || update(&mut model, (write, ending), |body| {
                handles[writer].update(&mut job, body, |_, _, passed| *passed)
            });
            if during_a_read { reader.read(|_| go()) } else { go() }
            prop_assert_eq!(&reader.read(values), &model);
        }
    }

    #[test]
    fn local_and_checkpointed_sections_agree_with_a_vec(
        length in lengths(),
        updates in vec((writes(), endings()), 0..30),
    ) {
        let local = LocalResource::builder(filled(length, 0)).cpu(0).ceiling(10).build().unwrap();
        let mut own = Checkpointed::new(World { cells: filled(length, 0), updates: 0 })
            .copy_with(|to, from| {
                to.cells.clone_from(&from.cells);
                to.updates = from.updates;
            });
        let mut task = Task::builder("paged").best_effort(true).fault_budget(1).prepare().unwrap();
        let (mut local_model, mut own_model) = (vec![0; length], vec![0; length]);
        for step in updates {
            update(&mut local_model, step, |body| {
                local.update(&mut task.job().unwrap(), body, |_, _, passed| *passed)
            });
            update(&mut own_model, step, |body| {
                own.run(&mut task.job().unwrap(), |world| body(&mut world.cells), |_, _, passed| *passed)
            });
            prop_assert_eq!(&local.inspect(values).unwrap(), &local_model);
            prop_assert_eq!(&values(&own.get().cells), &own_model);
        }
    }
}

/// Additions commute, so the order of the commits does not matter. The short limit evicts some.
#[test]
fn writers_on_several_threads_lose_nothing() {
    const LENGTH: usize = 5000;
    let places = |writer: usize| (0..2000).map(move |n| (n * 7919 + writer * 613) % (LENGTH - 70));
    let resource = GlobalResource::builder(Paged::from(vec![0_u64; LENGTH]))
        .overrun_limit(Duration::from_micros(200))
        .rejoin_limit(u32::MAX)
        .build();
    std::thread::scope(|scope| {
        for writer in 0..3 {
            let mut handle = resource.handle().unwrap();
            scope.spawn(move || {
                let (mut task, mut executions) = (adopted(u32::MAX), 0);
                for place in places(writer) {
                    let body = |array: &mut Paged<u64>| {
                        executions += 1;
                        array
                            .slice_mut(place..place + 70)
                            .iter_mut()
                            .for_each(|n| *n += 1);
                        if executions % 5 == 0 {
                            array[executions % LENGTH] += 1000;
                        }
                    };
                    let test = |before: &Paged<u64>, after: &Paged<u64>, (): &()| {
                        let written = after.written_since(before).flatten();
                        written.map(|i| after[i] - before[i]).sum::<u64>() == 70
                    };
                    handle.update(&mut task.job().unwrap(), body, test).unwrap();
                }
            });
        }
    });
    let mut model = vec![0; LENGTH];
    for place in (0..3).flat_map(places) {
        model[place..place + 70].iter_mut().for_each(|n| *n += 1);
    }
    assert!(resource.reader().unwrap().read(|array| **array == *model));
}

#[test]
fn elements_of_any_size_have_whole_pages() {
    fn page_of<E: Clone>(element: E, length: usize, index: usize) -> Option<Range<usize>> {
        let mut before = Paged::from(vec![element.clone(); length]);
        let mut after = before.clone();
        after[index] = element;
        let page = after.written_since(&before).next();
        before.clone_from(&after);
        assert_eq!(after.written_since(&before).count(), 0);
        page
    }
    assert_eq!(page_of(0_u8, 2000, 512), Some(512..1024));
    assert_eq!(page_of([0_f32; 3], 100, 83), Some(42..84));
    assert_eq!(page_of([0_u8; 513], 10, 9), Some(9..10));
    assert_eq!(page_of((), 1000, 7), None);
}

#[test]
fn an_update_allocates_nothing() {
    let resource = GlobalResource::from_factory(|| Box::new(Paged::from(vec![0_u8; 100_000])));
    let (mut handle, mut task) = (resource.build().handle().unwrap(), adopted(0));
    let mut job = task.job().unwrap();
    let calls = heap_calls(|| {
        for place in [0, 50_000, 99_999] {
            let test = |b: &Paged<u8>, a: &Paged<u8>, (): &()| a.written_since(b).count() == 1;
            handle
                .update(&mut job, |array| array[place] = 1, test)
                .unwrap();
        }
    });
    assert_eq!(calls, 0);
}
