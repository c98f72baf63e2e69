//! The input is a period.
#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use retention_core::{Period, Policy};
use retention_fuzz::{assert_printable, mutate, now};

static POLICY: LazyLock<Policy> =
    LazyLock::new(|| Policy::from_toml("version = 1\ntime_zone = 'Europe/Berlin'\n[datasets.d]").unwrap());

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    mutate(
        data,
        size,
        most,
        seed,
        &["y,yrs,mo,mos,months,w,wks,d,days,h,hrs,min,minutes,s,secs, and ,P,T,\u{2212}"],
    )
});

fuzz_target!(|text: &str| match text.parse::<Period>() {
    Ok(period) => {
        assert_eq!(period.to_string().parse(), Ok(period));
        assert_eq!(format!(" {} ", text.to_ascii_uppercase()).parse(), Ok(period));
        assert!(period.to_duration().is_none_or(|duration| !duration.is_zero()));
        let days = (POLICY.period_end(now(), period) - now()).as_seconds_f64() / 86_400.0;
        assert!(days > 0.0 && days < 365_250.0, "{period} lasts {days} days");
    }
    Err(error) => assert_printable(error),
});
