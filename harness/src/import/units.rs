//! A model's numbers, with their units.

use anyhow::Result;

use super::xml::Element;
use crate::output::escape::excerpt;

/// In picoseconds.
const TIMES: [(&str, i128); 5] = [
    ("ps", 1),
    ("ns", 1_000),
    ("us", 1_000_000),
    ("ms", 1_000_000_000),
    ("s", 1_000_000_000_000),
];
const FREQUENCIES: [(&str, f64); 4] = [("Hz", 1.0), ("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)];
const SIZE_PREFIXES: [(&str, i128); 9] = [
    ("", 1),
    ("k", 1_000),
    ("M", 1_000_000),
    ("G", 1_000_000_000),
    ("T", 1_000_000_000_000),
    ("Ki", 1 << 10),
    ("Mi", 1 << 20),
    ("Gi", 1 << 30),
    ("Ti", 1 << 40),
];

/// An attribute's number, which may not be negative.
pub(super) fn real(element: Element<'_>, attribute: &str) -> Result<Option<f64>> {
    let parse = |text: &str| {
        let number = text.trim().parse().ok();
        number
            .filter(|number| (0.0..u64::MAX as f64).contains(number))
            .ok_or_else(|| {
                let text = excerpt(text);
                element.error(format!(
                    "{attribute}=\"{text}\" is not a number from 0 to 1.8e19"
                ))
            })
    };
    element.attribute(attribute).map(parse).transpose()
}

/// The same, rounded up.
pub(super) fn whole(element: Element<'_>, attribute: &str) -> Result<Option<u64>> {
    match element.attribute(attribute).map(|text| text.trim().parse()) {
        Some(Ok(exact)) => Ok(Some(exact)),
        _ => Ok(real(element, attribute)?.map(|number| number.ceil() as u64)),
    }
}

fn unit<T>(element: Element<'_>, known: &str, scale: impl Fn(&str) -> Option<T>) -> Result<T> {
    let unit = element.attribute("unit").unwrap_or_default();
    let unknown = || {
        element.error(format!(
            "the unit \"{}\" is unknown; use {known}",
            excerpt(unit)
        ))
    };
    scale(unit).ok_or_else(unknown)
}

fn find<T: Copy>(table: &[(&str, T)], name: &str) -> Option<T> {
    table
        .iter()
        .find(|(known, _)| *known == name)
        .map(|&(_, scale)| scale)
}

/// An element's `value` times `scale`, with its sign. A value of zero is not written in a model.
fn scaled(element: Element<'_>, scale: i128) -> Result<i128> {
    let text = element.attribute("value").unwrap_or("0").trim();
    match (text.parse::<i64>(), text.parse::<f64>()) {
        (Ok(exact), _) => Ok(i128::from(exact) * scale),
        (_, Ok(real)) if real.abs() < i64::MAX as f64 => Ok((real * scale as f64).round() as i128),
        _ => Err(element.error(format!(
            "value=\"{}\" is not a number below 9.2e18",
            excerpt(text)
        ))),
    }
}

fn picoseconds(element: Element<'_>) -> Result<i128> {
    scaled(
        element,
        unit(element, "s, ms, us, ns or ps", |unit| find(&TIMES, unit))?,
    )
}

/// A period or a deadline in nanoseconds, rounded down.
pub(super) fn time_down(element: Element<'_>) -> Result<u64> {
    let nanos = picoseconds(element)?.div_euclid(1_000).try_into();
    nanos.map_err(|_| element.error("this time is negative, or above about 584 years"))
}

/// A deviation in nanoseconds, rounded away from zero.
pub(super) fn signed_time(element: Element<'_>) -> Result<i128> {
    let picoseconds = picoseconds(element)?;
    Ok((picoseconds + 999 * picoseconds.signum()) / 1_000)
}

/// A frequency in whole hertz, at least one.
pub(super) fn hertz(element: Element<'_>) -> Result<u64> {
    let scale = unit(element, "Hz, kHz, MHz or GHz", |unit| {
        find(&FREQUENCIES, unit)
    })?;
    match (real(element, "value")?.unwrap_or(0.0) * scale).round() as u64 {
        0 => Err(element.error("this frequency is zero; give one of at least 1 Hz")),
        hertz => Ok(hertz),
    }
}

/// A size in whole bytes, rounded up.
pub(super) fn bytes(element: Element<'_>) -> Result<u64> {
    let bits = unit(
        element,
        "one such as bit, B, kB or KiB",
        |unit| match unit.strip_suffix("bit") {
            Some(prefix) => find(&SIZE_PREFIXES, prefix),
            None => Some(8 * find(&SIZE_PREFIXES, unit.strip_suffix('B')?)?),
        },
    )?;
    let bytes = (scaled(element, bits)? + 7).div_euclid(8).try_into();
    bytes.map_err(|_| element.error("this size is negative, or overflows"))
}
