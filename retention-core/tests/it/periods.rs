use proptest::prelude::*;
use retention_core::Period;

#[test]
fn every_spelling_gives_the_period_it_means() {
    let cases = [
        ("10 minutes", "10 minutes"),
        ("72h", "72 hours"),
        ("30d", "30 days"),
        ("13 months", "1 year 1 month"),
        (" 7 Years ", "7 years"),
        ("7\u{a0}yrs", "7 years"),
        ("1 year, 6 months and 2 weeks", "1 year 6 months 14 days"),
        ("P6Y", "6 years"),
        ("P3M", "3 months"),
        ("P1DT3M", "1 day 3 minutes"),
        ("1000 years", "1000 years"),
    ];
    for (text, meaning) in cases {
        assert_eq!(text.parse::<Period>().unwrap().to_string(), meaning);
    }
}

#[test]
fn a_doubtful_period_is_refused_with_the_fix() {
    let cases = [
        ("0", "immediately"),
        ("0 days", "immediately"),
        ("P0D", "immediately"),
        ("-1", "negative"),
        ("-1 days", "negative"),
        ("72", "`72 days`"),
        ("3m", "`3 minutes` or `3 months`"),
        ("3M", "`3 minutes` or `3 months`"),
        ("1.5 years", "whole numbers"),
        ("1,000 days", "whole numbers"),
        ("1 day 1 day", "once"),
        ("1001 years", "1,000 years"),
        ("9223372036854775807 days", "1,000 years"),
        ("99999999999999999999999 days", "1,000 years"),
        ("", "30 days"),
        ("P", "30 days"),
        ("seven years", "30 days"),
        ("1 year -6 months", "30 days"),
    ];
    for (text, fix) in cases {
        let error = text.parse::<Period>().unwrap_err().to_string();
        assert!(error.contains(fix), "{text}: {error}");
    }
}

proptest! {
    #![proptest_config(crate::properties::config(2_000))]

    #[test]
    fn whatever_parses_prints_as_itself(text in "P?([0-9]{1,4} ?(y|mo|M|T|w|d|h|min|s|é| |,)){1,3}") {
        if let Ok(period) = text.parse::<Period>() {
            prop_assert_eq!(period.to_string().parse::<Period>(), Ok(period));
        }
    }
}
