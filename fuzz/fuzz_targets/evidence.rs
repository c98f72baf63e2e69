//! The input is an exported trail, a certificate or a checkpoint. It is checked as it stands, and again with its
//! hashes or its signature made right, to reach the code behind them.
#![no_main]

use std::sync::LazyLock;

use data_encoding::{BASE64, HEXLOWER};
use ed25519_dalek::Signer;
use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use retention_core::audit::{self, Certificate, Checkpoint, PublicKey, Search, Signed, Statement, Trust};
use retention_core::store::{Access, KeyBlock, Store, StoredEntry};
use retention_core::{Actor, Key, ReportOptions};
use retention_fuzz::trail::{self, KEY, SIGNER};
use retention_fuzz::{assert_printable, mutate, now};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tokio::runtime::{Builder, Runtime};

const TRAIL: &str = include_str!("../seeds/evidence/trail.jsonl");
const CERTIFICATE: &str = include_str!("../seeds/evidence/certificate.json");
const CHECKPOINT: &str = include_str!("../seeds/evidence/checkpoint.json");

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
static TRUST: LazyLock<Trust> = LazyLock::new(|| {
    Trust::new().key(KEY.public_key()).checkpoint(&Signed::verify(CHECKPOINT, &[KEY.public_key()]).unwrap())
});

#[derive(Debug, PartialEq, serde::Deserialize)]
struct Line {
    seq: u64,
    hash: String,
    entry: String,
    keys: Option<(String, String)>,
}

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    mutate(data, size, most, seed, &[TRAIL, CERTIFICATE, CHECKPOINT])
});

fuzz_target!(|data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    match audit::verify_export(data, &TRUST) {
        Ok(result) if result.valid => {
            assert_eq!(lines(&text), lines(TRAIL), "an altered trail verifies");
            assert_eq!(result, audit::verify_export(TRAIL.as_bytes(), &TRUST).unwrap());
        }
        Ok(result) => assert_printable(result),
        Err(error) => assert_printable(error),
    }
    let _ = PublicKey::from_pem(data);
    statement::<Checkpoint>(data, CHECKPOINT);
    if let Some(certificate) = statement::<Certificate>(data, CERTIFICATE) {
        assert_printable(certificate.content());
    }
    let entries = rehashed(lines(&text));
    if !entries.is_empty() {
        RUNTIME.block_on(read_back(&entries));
    }
});

fn lines(text: &str) -> Vec<Line> {
    text.lines().filter_map(|line| serde_json::from_str(line.trim_start_matches('\u{feff}')).ok()).collect()
}

/// Checks that only the original verifies, and gives the input signed anew.
fn statement<T: Statement + PartialEq>(data: &[u8], original: &str) -> Option<Signed<T>> {
    let keys = [KEY.public_key()];
    match Signed::<T>::verify(data, &keys) {
        Ok(signed) => assert!(signed == Signed::verify(original, &keys).unwrap(), "an altered file verifies"),
        Err(error) => assert_printable(error),
    }
    let mut file: Value =
        serde_json::from_slice(data).ok().filter(|file: &Value| file["format"] == T::FORMAT)?;
    file.sort_all_objects();
    let signature = SIGNER.sign(format!("{}\n{}", T::FORMAT, file["content"]).as_bytes());
    file["signature"] = HEXLOWER.encode(&signature.to_bytes()).into();
    Signed::verify(file.to_string(), &keys).ok()
}

/// The chain that someone who can write to the database would make of the lines.
fn rehashed(lines: Vec<Line>) -> Vec<StoredEntry> {
    let mut entries: Vec<StoredEntry> = Vec::new();
    for line in lines {
        let Ok(mut entry) = serde_json::from_str::<audit::Entry>(&line.entry) else { continue };
        (entry.seq, entry.previous) =
            entries.last().map_or((1, String::new()), |last| (last.seq + 1, last.hash.clone()));
        let keys = line.keys.map(|(table, text)| {
            let bytes = BASE64.decode(text.as_bytes()).unwrap_or(text.into_bytes());
            let (low, high) = range(&bytes).unwrap_or((i64::MIN, i64::MAX));
            KeyBlock { table, low, high, bytes }
        });
        if let (audit::Event::Disposal(disposal), Some(keys)) = (&mut entry.event, &keys) {
            disposal.keys = HEXLOWER.encode(&Sha256::digest(&keys.bytes));
        }
        let body = serde_json::to_string(&entry).unwrap();
        let hash = HEXLOWER.encode(&Sha256::digest(format!("retention-audit-1\n{body}")));
        entries.push(StoredEntry { seq: entry.seq, body, hash, keys });
    }
    entries
}

/// The first and the last key of a block of integers, which are differences in LEB128.
fn range(block: &[u8]) -> Option<(i64, i64)> {
    let steps = block.strip_prefix(&[1])?.split_inclusive(|byte| *byte < 0x80);
    let steps = steps.take_while(|step| step.len() <= 10 && step[step.len() - 1] < 0x80);
    let mut steps =
        steps.map(|step| step.iter().rfold(0, |number, byte| number << 7 | i64::from(byte & 0x7f)));
    let first = steps.next()?;
    Some((first, steps.fold(first, i64::wrapping_add)))
}

async fn read_back(entries: &[StoredEntry]) {
    let store = trail::store();
    let mut tx = store.begin(Access::Exclusive).await.unwrap();
    for entry in entries {
        tx.append(entry).await.unwrap();
    }
    tx.commit().await.unwrap();

    if audit::verify_against(&store, &TRUST).await.unwrap().valid {
        let is_kept = |line: &Line| entries.iter().any(|entry| entry.body == line.entry);
        assert!(lines(TRAIL).iter().all(is_kept), "a rewritten trail agrees with the checkpoint");
    }
    let mut file = Vec::new();
    if let Ok(result) = audit::export(&store, &KEY, &Trust::new(), now(), &mut file).await {
        assert_eq!(audit::verify_export(&*file, &Trust::new().key(KEY.public_key())).unwrap(), result);
    }
    for entry in audit::search(&store, &Search::new()).await.unwrap_or_default() {
        serde_json::to_string(&entry).unwrap();
    }

    let (Ok(engine), actor) = (trail::engine(store).await, Actor::new("auditor")) else { return };
    let _ = engine.report(&actor, &ReportOptions::default()).await;
    for (dataset, key) in [("numbers", Key::from(300)), ("words", Key::from("b")), ("people", Key::from("b"))]
    {
        engine.explain(dataset, key).await.iter().for_each(assert_printable);
    }
    let certificates = [
        engine.certificates().for_run(&actor, 3).await,
        engine.certificates().for_record(&actor, "numbers", 300).await,
    ];
    for certificate in certificates.into_iter().flatten() {
        assert_printable(certificate.content());
        assert_eq!(
            Signed::verify(serde_json::to_vec(&certificate).unwrap(), &[KEY.public_key()]),
            Ok(certificate)
        );
    }
}
