//! What a bucket does of its own accord: default retention, lifecycle rules and replication.

use retention_core::audit::Method;
use retention_core::store::Absence;

use super::cloud::{Cloud, DOCS, PURGE, Server, TABLE, assert_has, outcome};
use super::proxy::{Reply, Seen};

const MOVE: &str =
    "[[rules]]\nid = 'move'\ndataset = 'p'\nfrom = 'date'\nafter = '10 days'\naction = 'transition'\n";

async fn locked_by_default(server: Server, period: &str) -> Cloud {
    let cloud = Cloud::versioned(server, &format!("{TABLE} INSERT INTO docs VALUES (1, $OLD, NULL)")).await;
    let rule = format!("<Rule><DefaultRetention><Mode>COMPLIANCE</Mode>{period}</DefaultRetention></Rule>");
    let enabled = "<ObjectLockEnabled>Enabled</ObjectLockEnabled>";
    cloud
        .configure(
            "object-lock",
            &format!("<ObjectLockConfiguration>{enabled}{rule}</ObjectLockConfiguration>"),
        )
        .await;
    cloud.put_all(["p/a/2020-01-01"]).await;
    cloud
}

fn archive_for(period: &str) -> String {
    format!("{DOCS}archive = 'up'\narchive_for = '{period}'\n")
}

async fn a_default_retention_that_outlasts_the_policy_is_refused(server: Server) {
    let cloud = locked_by_default(server, "<Years>7</Years>").await;
    let local = cloud.db.directory.path().join("local");
    std::fs::create_dir(&local).unwrap();
    let from_elsewhere = PURGE.replace("'up'", "'local'");
    let conflicts = [
        (format!("{PURGE}{MOVE}to = 'GLACIER_IR'"), "still be locked when rule `end` is due"),
        (
            format!(
                "[datasets.p]\nstore = 'up'\nprefix = 'p'\npattern = '*/{{date}}'\n{MOVE}to = 'GLACIER_IR'"
            ),
            "when its class is to change",
        ),
        (
            format!("{from_elsewhere}{MOVE}to = 'up'\n[stores.local]\nurl = '{}'", local.display()),
            "when rule `end` is due",
        ),
        (archive_for("1 year"), "could not go when `archive_for` ends"),
        (archive_for("8 years") + &cloud.store() + "lock = 'governance'", "write `lock = \"compliance\"`"),
    ];
    for (policy, consequence) in conflicts {
        for command in ["check", "run"] {
            let said = cloud.says(2, &policy, command);
            assert_has(&said, "locks each new object for 2555 days by default");
            assert_has(&said, consequence);
        }
    }
    assert_eq!(
        (cloud.db.ids("docs").await.as_str(), cloud.listed("StorageClass").await),
        ("1", vec!["STANDARD".to_owned()])
    );
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_default_retention_that_outlasts_the_policy_is_refused_on_moto() {
    a_default_retention_that_outlasts_the_policy_is_refused(Server::Moto).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_default_retention_that_outlasts_the_policy_is_refused_on_minio() {
    a_default_retention_that_outlasts_the_policy_is_refused(Server::Minio).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_default_retention_that_fits_the_policy_is_accepted() {
    let cloud = locked_by_default(Server::Minio, "<Days>10</Days>").await;
    let apart = format!(
        "{PURGE}when = {{ size = 1 }}\n{}when = {{ size = 2 }}\n",
        MOVE.replace("10 days", "25 days")
    );
    for policy in
        [format!("{PURGE}{MOVE}to = 'GLACIER_IR'"), apart + "to = 'GLACIER_IR'", archive_for("forever")]
    {
        let said = cloud.says(0, &policy, "check");
        assert!(!said.contains("the store"), "{said}");
    }
    // The bucket's lock starts a moment after the archive's own time does, so it ends later.
    let policy = archive_for("10 days") + &cloud.store() + "lock = 'compliance'";
    assert_eq!(outcome(&cloud.run(0, &policy), "docs"), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(minio), ignore = "needs MinIO")]
async fn a_lifecycle_rule_that_would_delete_early_is_named() {
    let cloud = Cloud::new(Server::Minio, &format!("{TABLE} INSERT INTO docs VALUES (1, $OLD, NULL)")).await;
    cloud.put_all(["p/a/2020-01-01"]).await;
    let expire = async |filter: &str, status: &str| {
        let rule = format!(
            "<ID>r</ID><Status>{status}</Status><Filter>{filter}</Filter><Expiration><Days>20</Days></Expiration>"
        );
        cloud
            .configure(
                "lifecycle",
                &format!("<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>"),
            )
            .await;
    };
    let floor = format!("{PURGE}keep_for = '30 days'");
    expire("<Prefix>u</Prefix>", "Enabled").await;
    assert_has(cloud.says(2, &archive_for("1 year"), "run"), "deletes archives after 20 days");
    assert_eq!(cloud.db.ids("docs").await, "1");
    cloud.says(0, &archive_for("20 days"), "check");
    assert_has(cloud.says(0, &floor, "check"), "deletes objects after 20 days");

    let tagged = "<Tag><Key>temporary</Key><Value>yes</Value></Tag>";
    for (filter, status) in
        [("<Prefix>up/tmp/</Prefix>", "Enabled"), ("<Prefix>up/</Prefix>", "Disabled"), (tagged, "Enabled")]
    {
        expire(filter, status).await;
        let said = cloud.says(0, &(archive_for("1 year") + &floor), "check");
        assert!(!said.contains("lifecycle"), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_removal_from_a_replicated_bucket_is_not_called_verified() {
    for loses_answers in [false, true] {
        let mut cloud = Cloud::versioned(Server::Moto, "").await;
        cloud.put_all(["p/a/2020-01-01"]).await;
        cloud.configure("replication", &replication("Enabled", "<Prefix></Prefix>")).await;
        let is_lost = move |seen: &Seen| loses_answers && seen.is_bulk_delete();
        cloud.intercept(move |seen| if is_lost(seen) { Reply::LoseAnswer } else { Reply::Pass }).await;
        assert_has(cloud.says(0, PURGE, "check"), "the store `up` has replication");
        cloud.command(PURGE, "run");
        cloud.run(0, PURGE);
        assert_eq!(cloud.evidence(Method::Delete).await, [(1, Some(Absence::Unverified))], "{loses_answers}");
    }
}

fn replication(status: &str, filter: &str) -> String {
    let destination = "<Destination><Bucket>arn:aws:s3:::replica</Bucket></Destination>";
    let rule = format!("<Rule><ID>r</ID><Status>{status}</Status>{filter}{destination}</Rule>");
    format!("<ReplicationConfiguration><Role>role</Role>{rule}</ReplicationConfiguration>")
}

/// moto forgets a rule's filter, so the proxy gives the configuration.
#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn replication_matters_only_where_it_is_on_and_reaches_the_objects() {
    let tagged = "<Filter><And><Prefix>up/p/a</Prefix><Tag><Key>k</Key><Value>v</Value></Tag></And></Filter>";
    let cases = [
        ("Enabled", "<Filter/>", Absence::Unverified),
        ("Enabled", tagged, Absence::Unverified),
        ("Disabled", "<Prefix>up/</Prefix>", Absence::Verified),
        ("Enabled", "<Prefix>up/other/</Prefix>", Absence::Verified),
        ("Enabled", "<Filter><Prefix>elsewhere/</Prefix></Filter>", Absence::Verified),
    ];
    for (status, filter, absence) in cases {
        let mut cloud = Cloud::versioned(Server::Moto, "").await;
        cloud.put_all(["p/a/2020-01-01"]).await;
        let reply = move |seen: &Seen| match seen.target.contains("?replication") {
            true => Reply::Answer(200, replication(status, filter)),
            false => Reply::Pass,
        };
        cloud.intercept(reply).await;
        let said = cloud.says(0, PURGE, "run");
        assert_eq!(said.contains("has replication"), absence == Absence::Unverified, "{filter}: {said}");
        assert_eq!(cloud.evidence(Method::Delete).await, [(1, Some(absence))], "{filter}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn nothing_is_written_while_the_default_retention_fails_to_load() {
    let mut cloud = locked_by_default(Server::Moto, "<Years>7</Years>").await;
    let fails = |seen: &Seen| seen.target.contains("?object-lock");
    cloud.intercept(move |seen| if fails(seen) { Reply::error(503, "SlowDown") } else { Reply::Pass }).await;
    assert_has(cloud.says(2, &archive_for("1 year"), "run"), "its default retention could not be read");
    assert_eq!(
        (cloud.db.ids("docs").await.as_str(), cloud.paths("retention-archives/").await.len()),
        ("1", 0)
    );
    cloud.run(0, DOCS);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn settings_that_cannot_be_read_matter_only_where_there_are_versions() {
    let clouds = [
        (Cloud::new(Server::Moto, "").await, Absence::Verified),
        (Cloud::versioned(Server::Moto, "").await, Absence::Unverified),
    ];
    for (mut cloud, absence) in clouds {
        cloud.put_all(["p/a/2020-01-01"]).await;
        let is_denied = |seen: &Seen| {
            ["?replication", "?object-lock", "?lifecycle"].iter().any(|own| seen.target.contains(own))
        };
        cloud
            .intercept(
                move |seen| if is_denied(seen) { Reply::error(403, "AccessDenied") } else { Reply::Pass },
            )
            .await;
        let said = cloud.says(0, &format!("{PURGE}{MOVE}to = 'GLACIER_IR'"), "check");
        for permission in ["s3:GetReplicationConfiguration", "s3:GetBucketObjectLockConfiguration"] {
            assert_eq!(said.contains(permission), absence == Absence::Unverified, "{said}");
        }
        cloud.run(0, PURGE);
        assert_eq!(cloud.evidence(Method::Delete).await, [(1, Some(absence))]);
    }
}
