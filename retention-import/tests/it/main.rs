//! Schedules as people save them.
#![allow(clippy::unwrap_used)]

use retention_core::Policy;
use retention_import::{Field, Import, Options, Unit, import};

const CLEAN: &str = "ID,Title,Retention,Legal basis\nA1,\"Invoices, café\",7 yrs,Tax § 4\nA2,Deeds,Permanent,\nA3,Ledgers,FYE + 3,\nA4,Logs,3m,\n";

fn read(file: impl AsRef<[u8]>) -> Import {
    import(file.as_ref(), &Options::new()).unwrap()
}

fn gist(import: &Import) -> String {
    let rules = import.rules.iter().map(|own| {
        format!(
            "{} {:?} {} {} {:?} {:?}; ",
            own.id, own.title, own.period, own.deletes, own.round_to, own.basis
        )
    });
    rules.chain(import.review.iter().map(|own| format!("review {:?}", own.id))).collect()
}

#[test]
fn every_way_of_saving_reads_like_the_clean_file() {
    let expected = "A1 Some(\"Invoices, café\") 7 years true None Some(\"Tax § 4\"); A2 Some(\"Deeds\") forever false None None; \
        A3 Some(\"Ledgers\") 3 years true Some(\"fiscal_year\") None; review Some(\"A4\")";
    let delimited = |mark: &str| CLEAN.replace(',', mark).replace(&format!("{mark} café"), ", café");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let files = [
        CLEAN.into(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
        CLEAN.replace('\n', "\r").into(),
        encoding_rs::WINDOWS_1252.encode(&delimited(";")).0.into(),
        utf16(&format!("\u{feff}{}", delimited("\t")), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        format!("sep=;\n{}", delimited(";")).into(),
        format!(
            "Retention schedule, 2026\n\n,,,\n{}",
            CLEAN.replace("\nA2", "\n\n,,,\nID,Title,Retention,Legal basis\nA2")
        )
        .into(),
        CLEAN
            .replace("Title,Retention", " TITLE ,retention_period")
            .replace("yrs", "YEARS\u{a0}")
            .replace("Permanent", "PERMANENT")
            .replace("FYE + ", "fye+")
            .into_bytes(),
    ];
    for file in files {
        assert_eq!(gist(&read(&file)), expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn a_period_is_read_only_if_it_is_plain() {
    let outcome = |cell: &str| {
        let import = read(format!("Title,Retention\nA,\"{cell}\""));
        import.rules.first().map_or_else(
            || import.review[0].causes.join("; "),
            |own| format!("={} {} {}", own.period, own.deletes, own.round_to.unwrap_or("-")),
        )
    };
    for (cell, expected) in [
        ("Seven (7) years", "=7 years true -"),
        ("18 mos.", "=1 year 6 months true -"),
        ("90d", "=90 days true -"),
        ("Current year + 6", "=6 years true year"),
        ("6 years after end of fiscal year", "=6 years true fiscal_year"),
        ("Termination + 5 yrs", "=5 years true -"),
        ("At least 3 years", "=3 years false -"),
        ("7", "no unit"),
        ("ACT + 6", "no unit"),
        ("0", "no time"),
        ("3m", "minutes or months"),
        ("7-Apr", "is a date"),
        ("4-7 years", "is a range"),
        ("1.5 years", "fraction"),
        ("-3 years", "not a plain"),
        ("7+ years", "not a plain"),
        ("twenty five years", "not a plain"),
        ("2 years + 5 years", "not a plain"),
        ("Indefinite", "not a plain"),
        ("3 years after closure, then 4 years off site", "more than one"),
        ("3 years after audit or closure, whichever is later", "whichever"),
        ("1 year after it is no longer needed", "judgement"),
        ("", "no period"),
        ("3 years minimum", "=3 years false -"),
        ("99 years", "code for permanent"),
        ("7 years after termination or permanent if litigated", "says more"),
        ("Permanent + 3 years", "says more"),
        ("Not less than CY + 3 years", "says more"),
        ("6 years after end of tax year", "end of a year"),
    ] {
        assert!(outcome(cell).contains(expected), "{cell}: {}", outcome(cell));
    }
}

#[test]
fn columns_that_disagree_send_the_row_to_review_with_its_number() {
    let import = read(
        "Code,Title,Retention (years),Disposition,Instruction\n1,\"two\nlines\",3,Destroy,Destroy when 3 years old\n\n2,b,3,Destroy,Destroy after 6 years\n3,c,3,Permanent,\n\
         4,d,3,Review,\n5,e,3,Destroy,Cut off at the end of the fiscal year\n6,f,3,,,shifted\n7,g,1,,\n7,h,2,,\nFinance\n8,i,N/A,Permanent,",
    );
    assert_eq!(
        import.rules.iter().map(|own| (own.row, own.deletes)).collect::<Vec<_>>(),
        [(2, true), (12, false)]
    );
    assert_eq!(
        (import.review.iter().map(|own| own.row).collect::<Vec<_>>(), import.rows),
        ((4..=11).collect(), 10)
    );
}

#[test]
fn what_cannot_be_told_is_an_error_that_an_option_settles() {
    let error = |file: &[u8]| import(file, &Options::new()).unwrap_err().to_string();
    let foreign = b"Akte;Frist\nRechnungen;10";
    assert!(error(foreign).contains("`Akte`, `Frist`"));
    let options =
        Options::new().column(Field::Title, "akte").column(Field::Period, "Frist").unit(Unit::Years);
    assert_eq!(import(foreign, &options).unwrap().rules[0].period, "10 years");
    assert!(
        error(b"Title,Retention,Archive retention\na,1 year,6 years").contains("may be the retention period")
    );
    assert!(error(b"Title,Retention\n\"a,1 year\nb,2 years\n").contains("row 2 is never closed"));
    for junk in [&b""[..], b"PK\x03\x04junk", b"\xd0\xcf\x11\xe0", b"\x00\x01\x02\xff\x03\x04\x05"] {
        assert!(import(junk, &Options::new()).is_err());
    }
}

#[test]
fn a_workbook_reads_like_csv_and_a_date_cell_is_no_number() {
    let mut workbook = rust_xlsxwriter::Workbook::new();
    workbook.add_worksheet().write(0, 0, "Read me first").unwrap();
    let sheet = workbook.add_worksheet();
    sheet
        .write_row(2, 1, ["Record series", "Retention (Years)"])
        .unwrap()
        .write_column(3, 1, ["Invoices", "Cases"])
        .unwrap()
        .write(3, 2, 7)
        .unwrap();
    sheet.write_with_format(4, 2, 98, &rust_xlsxwriter::Format::new().set_num_format("d-mmm")).unwrap();
    let import = read(workbook.save_to_buffer().unwrap());
    assert_eq!(
        (import.rules[0].row, import.rules[0].period.as_str(), import.rules.len(), import.warnings.len()),
        (4, "7 years", 1, 1)
    );
    assert!(import.review[0].causes[0].contains("is a date"));
}

#[test]
fn the_draft_is_a_policy_only_once_it_is_bound_and_its_text_stays_text() {
    let draft = read(format!("{CLEAN}A5,\"x\"\"\nafter = \\ \u{1b}\",1 year,")).to_string();
    let head = "version = 1\nfiscal_year_end = '09-30'\ndatasets.d = {}\n";
    assert!(Policy::from_toml(&format!("{head}{draft}")).is_err());
    let bound = draft.replace("# dataset = \"\"", "dataset = 'd'").replace("# from = \"\"", "from = 'at'");
    let rules = Policy::from_toml(&format!("{head}{bound}")).unwrap().schedule().datasets.remove(0).rules;
    assert_eq!((rules.len(), rules[3].title.as_deref()), (4, Some("x\" after = \\ \\u{1b}")));
}

#[test]
fn nothing_that_qualifies_a_period_is_passed_over() {
    for file in [
        "Title,Retention (days)\nTitle,Retention (years)\nB,7",
        "Title,Retention (days)\nAkte,Frist (years)\nB,7",
        "Title,Retention (at least)\nA,7 years",
        "Title,Retention,Disposition\nA,7 years,None\nB,7 years,Destroy?\nC,7 years,Secure\nD,7 years,",
        "Title,Retention,Trigger\nA,3 years after termination,Final audit\nB,3 years,End of FY in which closed",
        "Title,Retention,Legal hold\nA,7 years,Yes",
        "Title,Retention,Notes,Comments\nA,7 years,,keep 10 years\nB,7 years,Permanent for board members\nC,7 years,Keep thirty years for staff",
        "Title,Retention,Final action,Status\nA,7 years,Transfer to archives\nB,7 years,Destroy,Retired",
    ] {
        let import = read(file);
        assert!(import.rows > 0 && import.rules.iter().all(|rule| !rule.deletes), "{file}: {import}");
    }
    for headings in
        ["Retention (years from FYE)", "Retention (Office),Total", "Retention (years),Storage (years)"]
    {
        assert!(
            import(format!("Title,{headings}\nA,2 years").as_bytes(), &Options::new()).is_err(),
            "{headings}"
        );
    }
    assert!(read("Title,Retention,Disposition,Legal hold\nA,7 years,Securely destroy,No").rules[0].deletes);
}

#[test]
fn an_id_is_usable_and_unique_as_the_draft_writes_it() {
    let long = "\u{202e}".repeat(59);
    let blank = "\u{1} ".repeat(60);
    let import = read(format!(
        "ID,Retention\na{long},1 year\n{blank}b,1 year\nc\u{202e},1 year\nc\\u{{202e}},1 year\nd\u{2066},1 year\nd,1 year"
    ));
    assert_eq!(import.rules.iter().map(|rule| &rule.id).collect::<Vec<_>>(), ["a", "b", "c", "c\\u{202e}"]);
    let bound = import
        .to_string()
        .replace("# dataset = \"\"", "dataset = 'd'")
        .replace("# from = \"\"", "from = 'at'");
    Policy::from_toml(&format!("version = 1\ndatasets.d = {{}}\n{bound}")).unwrap();
}

#[test]
fn a_workbook_costs_what_its_rows_hold_up_to_a_limit() {
    let with_far_cells = |rows: std::ops::Range<u32>| {
        let mut workbook = rust_xlsxwriter::Workbook::new();
        let sheet = workbook.add_worksheet();
        sheet.write_row_matrix(0, 0, [["Title", "Retention"], ["Invoices", "7 years"]]).unwrap();
        for row in rows {
            sheet.write(row, 16_383, "x").unwrap();
        }
        import(&workbook.save_to_buffer().unwrap(), &Options::new())
    };
    let stray = with_far_cells(1_048_575..1_048_576).unwrap();
    assert_eq!((stray.rules[0].row, stray.review[0].row, stray.rows), (2, 1_048_576, 2));
    assert!(with_far_cells(2..400).unwrap_err().to_string().contains("too large"));
}
