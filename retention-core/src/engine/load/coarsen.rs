//! The methods of `anonymize` that make a value less precise instead of replacing it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use chrono_tz::Tz;

use crate::base::time::{Calendar, Moment, TimeFormat};
use crate::base::{Instant, NEVER, Rounding, Unreadable, Value};
use crate::store::{Column, ColumnKind};

/// Returns an IP address without its host part, in the form in which it was stored.
pub(super) fn masked(value: &Value) -> Result<Value, Unreadable> {
    let masked = match value {
        Value::Text(text) if text.trim().is_empty() => Some(value.clone()),
        Value::Text(text) => {
            let (address, prefix) = text.trim().split_at(text.trim().find('/').unwrap_or(text.trim().len()));
            let is_length = prefix.len() <= 4 && prefix.bytes().skip(1).all(|byte| byte.is_ascii_digit());
            address
                .parse()
                .ok()
                .filter(|_| is_length)
                .map(|address| format!("{}{prefix}", mask(address)).into())
        }
        Value::Int(number) => {
            (i64::from(i32::MIN)..=u32::MAX.into()).contains(number).then_some(Value::Int(number & !0xff))
        }
        Value::Blob(bytes) => {
            let address = <[u8; 4]>::try_from(&bytes[..])
                .map(IpAddr::from)
                .or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
            address.ok().map(|address| match mask(address) {
                IpAddr::V4(address) => Value::Blob(address.octets().into()),
                IpAddr::V6(address) => Value::Blob(address.octets().into()),
            })
        }
        _ => None,
    };
    masked.ok_or(Unreadable::NotAnAddress)
}

fn mask(address: IpAddr) -> IpAddr {
    let network = |address: Ipv4Addr| Ipv4Addr::from_bits(address.to_bits() & !0xff);
    match address {
        IpAddr::V4(address) => network(address).into(),
        IpAddr::V6(address) => match address.to_ipv4_mapped() {
            Some(inner) => network(inner).to_ipv6_mapped().into(),
            None => Ipv6Addr::from_bits(address.to_bits() >> 80 << 80).into(),
        },
    }
}

/// Returns the start of the day, month, quarter or year that a time is in, or `None` if the value is that already or
/// means "no date".
pub(super) fn rounded(
    value: &Value,
    unit: Rounding,
    format: &TimeFormat,
    calendar: &Calendar,
) -> Result<Option<Value>, Unreadable> {
    // A real date can look like a placeholder, as a birthday in January 1970 does, and must be rounded all the same.
    let moment = match (format.read(value, calendar), format.read_literally(value, calendar)) {
        (Ok(moment), _) if moment.is_none_or(|moment| moment == Moment::At(NEVER)) => return Ok(None),
        (_, Some(moment)) if crate::base::finite(moment.start()).is_some() => moment,
        _ if format.is_unset(value) => return Ok(None),
        (read, _) => return Err(read.err().unwrap_or(Unreadable::NotATime)),
    };
    let zone = format.zone.unwrap_or(if format.assumes_utc(value) { Tz::UTC } else { calendar.zone });
    let first_day = |date| Calendar::first_day(date, unit).ok_or(Unreadable::NotATime);
    let write = |time, zone| TimeFormat { zone, ..format.clone() }.write(time).ok_or(Unreadable::NotATime);
    Ok(match moment {
        Moment::Day(date, _) if first_day(date)? == date => None,
        Moment::Day(date, _) if format.encoding.is_none() => Some(Value::Date(first_day(date)?)),
        Moment::Day(date, zone) => Some(write(Moment::Day(first_day(date)?, zone).start(), Some(zone))?),
        Moment::At(instant) => {
            let start =
                Moment::Day(first_day(Calendar { zone, ..*calendar }.local(instant).date())?, zone).start();
            // An instant is written as one. A time with no offset stays on its own wall clock.
            let zone = format.zone.filter(|_| !matches!(value, Value::Time(_)));
            (start != instant).then(|| write(start, zone)).transpose()?
        }
    })
}

/// Returns the value that stands for `now` in a column, or `None` if the column has ids. When it is read back, it is
/// never earlier than `now`, rounded down to the second.
pub(crate) fn written(
    now: Instant,
    column: &Column,
    format: &TimeFormat,
    calendar: &Calendar,
) -> Option<Value> {
    let zone = if column.kind == ColumnKind::Time {
        None
    } else if column.kind == ColumnKind::Date || format.is_date_only() {
        format.zone.or(Some(calendar.zone))
    } else {
        format.zone
    };
    TimeFormat { zone, ..format.clone() }.write(now)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_keeps_its_network_and_its_form() {
        for (before, after) in [
            (Value::from("203.0.113.77"), Value::from("203.0.113.0")),
            ("203.0.113.77/32".into(), "203.0.113.0/32".into()),
            ("2001:DB8:1:2::3".into(), "2001:db8:1::".into()),
            ("::ffff:203.0.113.77".into(), "::ffff:203.0.113.0".into()),
            (vec![203, 0, 113, 77].into(), vec![203, 0, 113, 0].into()),
            (0x0102_0304.into(), 0x0102_0300.into()),
        ] {
            assert_eq!(masked(&before), Ok(after.clone()));
            assert_eq!(masked(&after), Ok(after));
        }
        assert_eq!(masked(&"203.0.113.77, 10.0.0.1".into()), Err(Unreadable::NotAnAddress));
    }
}
