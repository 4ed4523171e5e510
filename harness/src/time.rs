//! Times as people write them.

use std::time::Duration;

use nix::time::ClockId;

const SECOND: u128 = 1_000_000_000;

/// A time in nanoseconds. Those of a task set always fit; anything longer saturates.
pub fn nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

/// Writes a time exactly, so that a bound is never rounded down and [`parse`] reads it back.
pub fn format(nanos: u64) -> String {
    let (digits, unit) = match nanos {
        0..1_000 => return format!("{nanos}ns"),
        1_000..1_000_000 => (3, "us"),
        1_000_000..1_000_000_000 => (6, "ms"),
        _ => (9, "s"),
    };
    let scale = 10u64.pow(digits);
    let number = format!("{}.{:02$}", nanos / scale, nanos % scale, digits as usize);
    format!(
        "{}{unit}",
        number.trim_end_matches('0').trim_end_matches('.')
    )
}

/// Writes a measured time with three digits, rounded up.
pub fn format_rounded(nanos: u64) -> String {
    let step = 10u64.pow(nanos.max(1).ilog10().saturating_sub(2));
    format(nanos.div_ceil(step).saturating_mul(step))
}

/// The processor time that the calling thread has used, in nanoseconds. One system call.
pub fn thread_cpu() -> u64 {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    nanos(time.expect("Linux has a clock for each thread").into())
}

/// Reads a time such as `1.5ms`, `1500 µs` or `1_500US`. An error says how to put it right.
pub fn parse(text: &str) -> Result<Duration, String> {
    let trimmed = text.trim();
    let refuse = |problem: &str| Err(format!("\"{trimmed}\" {problem}"));
    let (number, unit) =
        trimmed.split_at(trimmed.find(char::is_alphabetic).unwrap_or(trimmed.len()));
    let number = number.trim_end().replace('_', "");
    if number.contains(',') {
        return refuse(
            "has a comma; write decimals with a point (\"1.5ms\") and thousands without one (\"1500us\")",
        );
    }
    if number.starts_with(['-', '\u{2212}']) {
        return refuse("is negative; a time is zero or more");
    }
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return refuse("is not a time; write a number and a unit, as in \"1.5ms\"");
    }
    let scale = match unit
        .to_lowercase()
        .replace(['\u{b5}', '\u{3bc}'], "u")
        .as_str()
    {
        "ns" | "nsec" => 1,
        "us" | "usec" => 1_000,
        "ms" | "msec" => 1_000_000,
        "s" | "sec" => SECOND,
        "min" => 60 * SECOND,
        "h" => 3_600 * SECOND,
        "" => {
            return refuse(&format!(
                "has no unit; write \"{number}ms\" or \"{number}us\", for example"
            ));
        }
        _ => return refuse("has an unknown unit; use one of ns, us, ms, s, min and h"),
    };

    let value = |digits: &str| {
        format!("0{digits}")
            .parse::<u128>()
            .ok()?
            .checked_mul(scale)
    };
    let fraction = fraction.trim_end_matches('0');
    let divisor = u32::try_from(fraction.len())
        .ok()
        .and_then(|places| 10u128.checked_pow(places));
    let fraction = match (value(fraction), divisor) {
        (Some(scaled), Some(divisor)) if scaled % divisor == 0 => scaled / divisor,
        _ => return refuse("is finer than a nanosecond; round it to whole nanoseconds"),
    };
    match value(whole).and_then(|whole| u64::try_from(whole.checked_add(fraction)?).ok()) {
        Some(nanos) => Ok(Duration::from_nanos(nanos)),
        None => refuse("overflows; the longest time is about 584 years"),
    }
}

/// As [`parse`], for a time that must be above zero.
pub fn parse_positive(text: &str) -> Result<Duration, String> {
    match parse(text)? {
        Duration::ZERO => Err("give a time above zero".to_owned()),
        time => Ok(time),
    }
}
