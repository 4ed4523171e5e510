//! Times in a table's column: one unit, and three or four digits.

const UNITS: [(&str, u32); 4] = [("ns", 0), ("us", 3), ("ms", 6), ("s", 9)];

/// The unit of one column, or of several that are read side by side.
#[derive(Clone, Copy, Debug)]
pub struct TimeColumn {
    unit: &'static str,
    /// The unit is ten to this power, in nanoseconds.
    exponent: u32,
}

impl TimeColumn {
    /// The smallest unit in which all of `times`, in nanoseconds, have at most four digits.
    pub fn fitting(times: impl IntoIterator<Item = u64>) -> Self {
        // A saturated time is written in words, and must not choose the unit.
        let finite = times.into_iter().filter(|&time| time < u64::MAX);
        let longest = finite.max().unwrap_or(0);
        let fits = |&(_, exponent): &(_, u32)| longest <= 9_999 * 10u64.pow(exponent);
        let (unit, exponent) = UNITS.into_iter().find(fits).unwrap_or(UNITS[3]);
        Self { unit, exponent }
    }

    /// Rounded up: for a bound, a demand or a measured time.
    pub fn up(self, nanos: u64) -> String {
        self.cell(nanos, u128::div_ceil)
    }

    /// Rounded down: for a deadline or slack.
    pub fn down(self, nanos: u64) -> String {
        self.cell(nanos, |time, step| time / step)
    }

    fn cell(self, nanos: u64, divide: fn(u128, u128) -> u128) -> String {
        if nanos == u64::MAX {
            return "over 584 years".to_owned();
        }
        if nanos == 0 {
            return format!("0{}", self.unit);
        }
        // The power of ten of the last digit shown: the third, or the last whole unit.
        let last_digit = |time: u128| time.ilog10().saturating_sub(2).min(self.exponent);
        let step = 10u128.pow(last_digit(nanos.into()));
        let rounded = divide(nanos.into(), step) * step;
        let (last, scale) = (last_digit(rounded), 10u128.pow(self.exponent));
        let (whole, fraction) = (rounded / scale, rounded % scale / 10u128.pow(last));
        match (self.exponent - last) as usize {
            0 => format!("{whole}{}", self.unit),
            places => format!("{whole}.{fraction:0places$}{}", self.unit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_has_one_unit_and_rounds_to_the_safe_side() {
        let times = [1_260_001, 380_000, 99_951, 20_000, 101, 0, u64::MAX];
        let column = TimeColumn::fitting(times);
        assert_eq!(
            times.map(|time| column.up(time)).join(" "),
            "1261us 380us 100us 20.0us 0.101us 0us over 584 years"
        );
        assert_eq!(column.down(1_260_999), "1260us");
        assert_eq!(column.down(99_951), "99.9us");
        assert_eq!(TimeColumn::fitting([9_999_001]).up(9_999_001), "10.0ms");
        assert_eq!(TimeColumn::fitting([7]).up(7), "7ns");
    }
}
