//! The input is a schedule, and its length picks the options. One that starts with `<row` is put in an xlsx
//! file, and one that starts with `<table` in an ods file, since no mutation of a zip file passes its checksum.
#![no_main]

use std::io::{Cursor, Write};

use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use retention_core::{Period, Policy};
use retention_fuzz::{assert_printable, mutate};
use retention_import::{Field, Options, Unit, import};

const SAMPLES: &[&str] = &[
    include_str!("../seeds/import/periods.csv"),
    include_str!("../seeds/import/columns.csv"),
    include_str!("../seeds/import/xlsx.xml"),
];

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    mutate(data, size, most, seed, SAMPLES)
});

fuzz_target!(|data: &[u8]| {
    // calamine expands the repeats of an ods file before the importer sees it, to as many as 100 million cells.
    if data.starts_with(b"<table") && data.windows(4).any(|run| run.iter().all(u8::is_ascii_digit)) {
        return;
    }
    let options = match data.len() % 16 {
        0 => Options::new().unit(Unit::Months),
        1 => Options::new().column(Field::Period, "retention").sheet("s"),
        2 => Options::new()
            .encoding(["shift_jis", "windows-1250", "utf-16be", "iso-2022-jp"][data.len() / 16 % 4]),
        _ => Options::new(),
    };
    let read = match import(&file(data), &options) {
        Ok(read) => read,
        Err(error) => return assert_printable(error),
    };
    assert_eq!(read.rows, read.rules.len() + read.review.len());
    assert!(read.review.iter().all(|review| !review.causes.is_empty()));

    // No cell may add a rule or a key to the draft.
    let draft = read.to_string();
    assert_printable(&draft);
    let table: toml::Table = draft.parse().unwrap();
    let written = table.get("rules").map_or(&[][..], |rules| rules.as_array().unwrap());
    assert_eq!((written.len(), table.len()), (read.rules.len(), read.rules.len().min(1)));
    for (rule, written) in read.rules.iter().zip(written) {
        let keys =
            [true, true, rule.deletes, rule.title.is_some(), rule.basis.is_some(), rule.round_to.is_some()];
        assert_eq!(written.as_table().unwrap().len(), keys.into_iter().filter(|has| *has).count());
        assert_eq!(written["keep_for"].as_str(), Some(&*rule.period));
        assert!(rule.period.parse::<Period>().is_ok() || (rule.period == "forever" && !rule.deletes));
    }

    let bound =
        draft.replace("\n# dataset = \"\"", "\ndataset = 'd'").replace("\n# from = \"\"", "\nfrom = 'at'");
    Policy::from_toml(&format!("version = 1\nfiscal_year_end = '09-30'\ndatasets.d = {{}}\n{bound}"))
        .unwrap();
});

fn file(data: &[u8]) -> Vec<u8> {
    const RELATION: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let relation = |kind: &str, target: &str| {
        format!(
            r#"<Relationships><Relationship Id="r" Type="{RELATION}/{kind}" Target="{target}"/></Relationships>"#
        )
    };
    let inside = |before: &str, after: &str| [before.as_bytes(), data, after.as_bytes()].concat();
    let parts: Vec<(&str, Vec<u8>)> = if data.starts_with(b"<row") {
        let sheets = r#"<sheets><sheet name="s" sheetId="1" r:id="r"/></sheets>"#;
        let styles = r#"<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="46"/></cellXfs>"#;
        vec![
            ("_rels/.rels", relation("officeDocument", "xl/workbook.xml").into()),
            ("xl/_rels/workbook.xml.rels", relation("worksheet", "worksheets/s.xml").into()),
            ("xl/workbook.xml", format!(r#"<workbook xmlns:r="{RELATION}">{sheets}</workbook>"#).into()),
            ("xl/styles.xml", format!("<styleSheet>{styles}</styleSheet>").into()),
            (
                "xl/sharedStrings.xml",
                "<sst><si><t>Title</t></si><si><t>Retention (years)</t></si></sst>".into(),
            ),
            ("xl/worksheets/s.xml", inside("<worksheet><sheetData>", "</sheetData></worksheet>")),
        ]
    } else if data.starts_with(b"<table") {
        vec![
            ("mimetype", "application/vnd.oasis.opendocument.spreadsheet".into()),
            ("META-INF/manifest.xml", "<manifest:manifest/>".into()),
            ("content.xml", inside("<office:spreadsheet>", "</office:spreadsheet>")),
        ]
    } else {
        return data.to_vec();
    };
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for (name, bytes) in parts {
        zip.start_file(name, stored).unwrap();
        zip.write_all(&bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}
