//! Recognises the columns that look personal, by their names and types.
//!
//! The lists have no word breaks, so that `firstname` stands for `first_name` and `FirstName` too.

use super::guess::{self, has};
use super::people::PEOPLE;
use crate::store::{Column, ColumnKind, Table};

/// What is personal in any table, if it is text.
const TEXTS: &str = "email mail address addr street useragent username nickname surname forename firstname \
    lastname fullname givenname familyname middlename maidenname realname legalname cardholder passport iban \
    driverslicense driverlicense drivinglicence licenseplate";
/// What is personal in any table, and may be stored as a number.
const NUMBERS: &str = "ip ipaddress ipaddr ipv phone phonenumber telephone tel mobile cellphone fax msisdn ssn \
    socialsecurity nationalid nationalinsurance taxid taxnumber cardnumber creditcard bankaccount postcode \
    postalcode zipcode zip";
/// What is personal in a record that belongs to a person, but not in a list of shops or cities.
const OF_A_PERSON: &str = "displayname city latitude longitude lat lng lon gender sex nationality ethnicity \
    religion salary diagnosis avatar photo bio biography";
/// Words that can follow a personal one and leave it personal, as in `phone_number` or `email_hash`.
const SUFFIXES: &str = "number no num line code hash digest encrypted ciphertext normalized canonical url \
    path file name home work primary secondary";
/// Words that make a `name` a person's, as in `billing_name`. Those for tables of people do too.
const NAMED: &str = "contact author sender recipient owner guest holder billing shipping buyer";
/// Words that show a column to be a setting or a count, or the address of a machine.
const IMPERSONAL: &str =
    "is has show hide allow send notify enable use require max num server host bind contract";

/// Returns the table's columns that look personal. `is_owned` says that each of its rows belongs to a person.
pub(crate) fn columns(table: &Table, is_owned: bool) -> Vec<&Column> {
    let is_of_people = guess::is_table_of(table, &PEOPLE)
        && !guess::is_table_of(table, &["account", "client"])
        || guess::is_table_of(table, &["contact", "lead", "guest", "profile"])
        || table.columns.iter().any(|column| guess::words(&column.name) == ["email"]);
    let looks_personal = |column: &&Column| {
        let is_name = is_text(column) && is_of_people && guess::words(&column.name) == ["name"];
        // A generated column follows the columns that it is computed from.
        (column.identity || !column.generated) && (is_name || is_personal(column, is_owned || is_of_people))
    };
    table.columns.iter().filter(looks_personal).collect()
}

fn is_text(column: &Column) -> bool {
    matches!(column.kind, ColumnKind::Text | ColumnKind::Any | ColumnKind::Other | ColumnKind::Blob)
}

fn is_personal(column: &Column, is_owned: bool) -> bool {
    let mut words = guess::words(&column.name.replace(|c: char| c.is_ascii_digit(), ""));
    // MySQL's booleans are one-byte integers.
    let is_flag = column.kind == ColumnKind::Bool || column.max_integer.is_some_and(|most| most <= 255);
    if is_flag || words.first().is_some_and(|first| has(IMPERSONAL, first)) {
        return false;
    }
    if guess::is_birth(column) {
        return true;
    }
    let is_text = is_text(column);
    if !is_text && !matches!(column.kind, ColumnKind::Integer | ColumnKind::Fraction) {
        return false;
    }
    let is_listed = |term: &str| {
        let whose = term.strip_suffix("name").filter(|whose| !["account", "client"].contains(whose));
        has(NUMBERS, term)
            || (is_owned && has(OF_A_PERSON, term))
            || (is_text
                && (has(TEXTS, term)
                    || whose.is_some_and(|whose| has(NAMED, whose) || PEOPLE.contains(&whose))))
    };
    // The end of a name says what the column has: `billing_email` is an address, and `email_status` is not.
    loop {
        let mut endings = (0..words.len()).map(|start| words[start..].concat());
        let plural = |term: &str| ["s", "es"].iter().filter_map(|end| term.strip_suffix(end)).any(is_listed);
        if endings.any(|term| is_listed(&term) || (is_text && plural(&term))) {
            return true;
        }
        if !words.pop().is_some_and(|last| has(SUFFIXES, &last)) {
            return column.declared.eq_ignore_ascii_case("inet");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(table: &str, kind: ColumnKind, names: &str) -> String {
        let table = names
            .split(' ')
            .fold(Table::new(table), |table, name| table.with_column(Column::new(name, kind)));
        columns(&table, false).iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_end_of_a_name_and_the_type_decide_what_looks_personal() {
        let personal = "billing_email emailAddress EMAIL_HASH FirstName lastname phone_number address_line_2 \
            last_sign_in_ip IPAddress user_agent date_of_birth customer_name tax_id cc_emails postal_code";
        assert_eq!(found("orders", ColumnKind::Text, personal), personal);
        let other = "name title email_status email_id description zipper ship file_name server_address \
            city account_name country_code is_mobile";
        assert_eq!(found("orders", ColumnKind::Text, other), "");
        assert_eq!(
            found("users", ColumnKind::Text, "name city locale avatar_file_name"),
            "name city avatar_file_name"
        );
        assert_eq!(found("users", ColumnKind::Integer, "weekly_email emails phone address_id"), "phone");
        assert_eq!(found("users", ColumnKind::Date, "last_email birthday"), "birthday");
        assert_eq!(found("users", ColumnKind::Bool, "phone birthday_public"), "");
    }
}
