//! The platform's backups and archived objects.

use retention_core::Policy;

use crate::Outcome;
use crate::database::ago;
use crate::site::{Site, show};

const GONE: &str = "gone";

/// Each object's path before its date, its age, and where it is to be afterwards.
const OBJECTS: [(&str, &str, &str); 14] = [
    ("backups/incremental", "6 days", "STANDARD"),
    ("backups/incremental", "8 days", GONE),
    ("backups/full", "29 days", "STANDARD"),
    ("backups/full", "31 days", GONE),
    ("backups/recovery", "89 days", "STANDARD"),
    ("backups/recovery", "91 days", GONE),
    ("backups/yearly", "11 months", "STANDARD"),
    ("backups/yearly", "83 months", "GLACIER_IR"),
    ("backups/yearly", "85 months", GONE),
    ("objects", "29 days", "STANDARD"),
    ("objects", "31 days", "STANDARD_IA"),
    ("objects", "91 days", "GLACIER_IR"),
    ("objects", "85 months", "DEEP_ARCHIVE"),
    ("objects", "97 months", GONE),
];

fn path(folder: &str, age: &str) -> Outcome<String> {
    Ok(format!("{folder}/{}.{}", ago(age)?.date_naive(), if folder == "objects" { "bin" } else { "bak" }))
}

pub(super) async fn make(site: &Site, policy: &Policy) -> Outcome {
    for (folder, age, _) in OBJECTS {
        site.put(policy, "data", &path(folder, age)?).await?;
    }
    Ok(())
}

pub(super) async fn check(site: &Site, policy: &Policy) -> Outcome {
    println!("Backups and objects");
    let mut found = Vec::new();
    for store in policy.stores() {
        let usual = if store.name == "data" { "STANDARD" } else { &store.name };
        found.extend(
            site.objects(policy, &store.name, "")
                .await?
                .into_iter()
                .map(|own| (own.path, own.class.unwrap_or(usual.to_owned()))),
        );
    }
    for (folder, age, wanted) in OBJECTS {
        let path = path(folder, age)?;
        show(
            &format!("{folder} at {age}: {wanted}"),
            found.iter().find(|own| own.0 == path).map_or(GONE, |own| &own.1) == wanted,
        )?;
    }
    Ok(())
}
