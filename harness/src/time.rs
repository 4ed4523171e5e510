//! Times as people write them.

use std::time::Duration;

pub use left_rs::internals::notation::{format_time as format, round_up};
use nix::time::ClockId;

use crate::output::escape::excerpt;

const SECOND: u128 = 1_000_000_000;

/// A time in nanoseconds. Those of a task set always fit; anything longer saturates.
pub fn nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

/// Writes a time as [`round_up`] leaves it.
pub fn format_rounded(nanos: u64) -> String {
    format(round_up(nanos))
}

/// The processor time that the calling thread has used, in nanoseconds. One system call.
pub fn thread_cpu() -> u64 {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    nanos(time.expect("Linux has a clock for each thread").into())
}

/// A decimal number as typed, without rounding: `digits` times ten to the `exponent`.
struct Decimal {
    /// `None` if there are more than a time can have.
    digits: Option<u128>,
    exponent: i64,
}

/// Splits `1_500 us` or `1.5e-3s` into the number and the unit.
fn quantity(text: &str) -> Result<(Decimal, &str), &'static str> {
    let is_exponent = |at: usize| {
        let rest = text[at..].strip_prefix(['e', 'E']);
        let digits = rest.map(|rest| rest.strip_prefix(['+', '-']).unwrap_or(rest));
        digits.is_some_and(|digits| digits.starts_with(|c: char| c.is_ascii_digit()))
    };
    let mut letters = text.match_indices(char::is_alphabetic).map(|(at, _)| at);
    let (number, unit) = text.split_at(letters.find(|&at| !is_exponent(at)).unwrap_or(text.len()));
    let number = number.trim_end().replace('_', "");
    if number.contains(',') {
        return Err(
            "has a comma; write decimals with a point (\"1.5ms\") and thousands without one (\"1500us\")",
        );
    }
    if number.starts_with(['-', '\u{2212}']) {
        return Err("is negative; a time is zero or more");
    }
    let number = number.strip_prefix('+').unwrap_or(&number);
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let (true, Ok(exponent)) = (is_number, exponent.parse::<i32>()) else {
        return Err("is not a time; write a number and a unit, as in \"1.5ms\"");
    };
    let significant = digits.trim_end_matches('0');
    let zeros = digits.len() - significant.len();
    let decimal = Decimal {
        digits: format!("0{significant}").parse().ok(),
        exponent: i64::from(exponent) + zeros as i64 - fraction.len() as i64,
    };
    Ok((decimal, unit))
}

fn power_of_ten(exponent: i64) -> Option<u128> {
    10u128.checked_pow(exponent.try_into().ok()?)
}

fn duration(nanos: Option<u128>) -> Result<Duration, &'static str> {
    let nanos = nanos.and_then(|nanos| u64::try_from(nanos).ok());
    let time = nanos.map(Duration::from_nanos);
    time.ok_or("overflows; the longest time is about 584 years")
}

/// The power of ten that a unit of frequency stands for. `mHz` could be a slip, and is left out.
fn rate_unit(unit: &str) -> Option<i64> {
    match unit.to_lowercase().as_str() {
        "hz" => Some(0),
        "khz" => Some(3),
        "mhz" if unit.starts_with('M') => Some(6),
        _ => None,
    }
}

fn time_of(number: &Decimal, unit: &str) -> Result<Duration, &'static str> {
    let plain = unit.to_lowercase().replace(['\u{b5}', '\u{3bc}'], "u");
    let scale = match plain.as_str() {
        "ns" | "nsec" | "nanosecond" | "nanoseconds" => 1,
        "us" | "usec" | "microsecond" | "microseconds" => 1_000,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "second" | "seconds" => SECOND,
        "min" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hour" | "hours" => 3_600 * SECOND,
        _ if rate_unit(unit).is_some() => {
            return Err("is a rate, which only a period can be; write a time, as in \"1.5ms\"");
        }
        _ => return Err("has an unknown unit; use one of ns, us, ms, s, min and h"),
    };
    let scaled = number.digits.and_then(|digits| digits.checked_mul(scale));
    match (scaled, power_of_ten(number.exponent.abs())) {
        (Some(0), _) => Ok(Duration::ZERO),
        (_, power) if number.exponent >= 0 => {
            duration(scaled.zip(power).and_then(|(a, b)| a.checked_mul(b)))
        }
        (Some(scaled), Some(power)) if scaled % power == 0 => duration(Some(scaled / power)),
        _ => Err("is finer than a nanosecond; round it to whole nanoseconds"),
    }
}

/// Rounded down, which can only make a task more demanding.
fn period_of(rate: &Decimal, unit_exponent: i64) -> Result<Duration, &'static str> {
    let exponent = 9 - unit_exponent - rate.exponent;
    match (rate.digits, power_of_ten(exponent)) {
        (Some(0), _) => Err("is zero; give a rate above zero"),
        (Some(digits), Some(power)) if digits <= power => duration(Some(power / digits)),
        (Some(digits), None) if exponent > 0 && digits <= u64::MAX.into() => duration(None),
        (Some(_), power) if exponent < 0 || power.is_some() => {
            Err("is above 1 GHz; a period is at least a nanosecond")
        }
        _ => Err("has too many digits; round it"),
    }
}

fn parse_quantity(text: &str, may_be_rate: bool) -> Result<Duration, String> {
    let text = text.trim();
    let shown = excerpt(text);
    let time = match quantity(text) {
        Ok((_, "")) => {
            return Err(format!(
                "\"{shown}\" has no unit; write \"{shown}ms\" or \"{shown}us\", for example"
            ));
        }
        Ok((number, unit)) => match rate_unit(unit).filter(|_| may_be_rate) {
            Some(exponent) => period_of(&number, exponent),
            None => time_of(&number, unit),
        },
        Err(problem) => Err(problem),
    };
    time.map_err(|problem| format!("\"{shown}\" {problem}"))
}

/// Reads a time such as `1.5ms`, `1500 µs`, `1_500US` or `1.5e-3s`. An error gives the cure.
pub fn parse(text: &str) -> Result<Duration, String> {
    parse_quantity(text, false)
}

/// As [`parse`], or a rate such as `400 Hz`, whose period is rounded down to whole nanoseconds.
pub fn parse_period(text: &str) -> Result<Duration, String> {
    parse_quantity(text, true)
}

/// As [`parse`], for a time that must be above zero.
pub fn parse_positive(text: &str) -> Result<Duration, String> {
    match parse(text)? {
        Duration::ZERO => Err("give a time above zero".to_owned()),
        time => Ok(time),
    }
}
