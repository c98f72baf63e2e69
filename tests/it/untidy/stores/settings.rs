//! Each variable that sets up a cloud's client is honoured, or refused by its name.

use reqwest::Method;

use super::cloud::{Cloud, DOCS, PURGE, Server, TABLE, assert_has, outcome};
use super::proxy::{Reply, Seen};

fn set(cloud: &mut Cloud, variables: &[(&'static str, &str)]) {
    cloud.variables = variables.iter().map(|(name, value)| (*name, (*value).to_owned())).collect();
}

/// With each of these sets of variables, a run fails, names the first, and sends no request.
async fn refuses(server: Server, cases: &[&[(&'static str, &str)]]) {
    let mut cloud = Cloud::new(server, "").await;
    cloud.put_all(["p/a/2020-01-01"]).await;
    let proxy = cloud.intercept(|_| Reply::Pass).await;
    for variables in cases {
        set(&mut cloud, variables);
        let said = cloud.says(1, PURGE, "run");
        assert_has(&said, variables[0].0);
        assert!(!said.contains("hunter2"), "{said}");
    }
    assert_eq!(proxy.seen(|_| true).len(), 0);
    cloud.variables.clear();
    assert_eq!(outcome(&cloud.run(0, PURGE), "p"), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn what_s3_cannot_honour_is_refused_by_name() {
    let cases: [&[_]; 14] = [
        &[("AWS_SSE_CUSTOMER_KEY_BASE64", "hunter2")],
        &[("AWS_SERVER_SIDE_ENCRYPTION", "sse-c")],
        &[("AWS_SSE_KMS_KEY_ID", "hunter2"), ("AWS_SERVER_SIDE_ENCRYPTION", "AES256")],
        &[("AWS_S3_EXPRESS", "true")],
        &[("AWS_SKIP_SIGNATURE", "true")],
        &[("AWS_CHECKSUM_ALGORITHM", "sha256")],
        &[("AWS_CONDITIONAL_PUT", "disabled")],
        &[("AWS_REQUEST_PAYER", "hunter2")],
        &[("AWS_TIMEOUT", "hunter2")],
        &[("AWS_ALLOW_HTTP", "false")],
        &[("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true")],
        &[("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")],
        &[("AWS_CA_BUNDLE", "absent.pem")],
        &[("AWS_PROFILE", "hunter2"), ("AWS_ACCESS_KEY_ID", "")],
    ];
    refuses(Server::Moto, &cases).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn what_azure_cannot_honour_is_refused_by_name() {
    let cases: [&[_]; 7] = [
        &[("AZURE_ALLOW_HTTP", "")],
        &[("AZURE_ALLOW_HTTP", "false")],
        &[("AZURE_STORAGE_ACCOUNT_NAME", "")],
        &[("AZURE_STORAGE_CONNECTION_STRING", "AccountName=other;AccountKey=hunter2")],
        &[("AZURE_SKIP_SIGNATURE", "true")],
        &[("AZURE_CONNECT_TIMEOUT", "hunter2")],
        &[("AZURE_CREDENTIAL_TYPE", "hunter2")],
    ];
    refuses(Server::Azurite, &cases).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn what_the_client_for_gcs_cannot_honour_is_refused_by_name() {
    let cases: [&[_]; 3] = [
        &[("GOOGLE_ALLOW_HTTP", "false")],
        &[("GOOGLE_SKIP_SIGNATURE", "true")],
        &[("GOOGLE_TIMEOUT", "hunter2")],
    ];
    refuses(Server::GcsOnMoto, &cases).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(azurite), ignore = "needs Azurite")]
async fn azure_finds_its_emulator_by_the_variables_for_one() {
    let mut cloud = Cloud::new(Server::Azurite, "").await;
    cloud.put_all(["p/a/2020-01-01"]).await;
    let host = cloud.endpoint.replace("/devstoreaccount1", "");
    let unset = ["AZURE_STORAGE_ENDPOINT", "AZURE_ALLOW_HTTP"].map(|name| (name, ""));
    set(
        &mut cloud,
        &[("AZURE_STORAGE_USE_EMULATOR", "true"), ("AZURITE_BLOB_STORAGE_URL", &host), unset[0], unset[1]],
    );
    assert_eq!(outcome(&cloud.run(0, PURGE), "p"), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn the_key_the_payer_and_the_other_settings_reach_each_request() {
    let mut cloud =
        Cloud::new(Server::Moto, &format!("{TABLE} INSERT INTO docs VALUES (1, $OLD, 'large')")).await;
    cloud.put("large", &vec![7; 9 << 20]).await;
    let proxy = cloud.intercept(|_| Reply::Pass).await;
    let variables = [
        ("AWS_SSE_KMS_KEY_ID", "alias/records"),
        ("AWS_SSE_BUCKET_KEY_ENABLED", "true"),
        ("AWS_REQUEST_PAYER", "requester"),
        ("AWS_USER_AGENT", "records-team"),
        ("AWS_UNSIGNED_PAYLOAD", "true"),
        ("AWS_DISABLE_BULK_DELETE", "true"),
    ];
    set(&mut cloud, &variables);
    cloud.run(0, &format!("{DOCS}archive = 'up'"));
    for seen in proxy.seen(|_| true) {
        let sent =
            ["x-amz-request-payer", "user-agent", "x-amz-content-sha256"].map(|name| seen.header(name));
        assert_eq!(sent, ["requester", "records-team", "UNSIGNED-PAYLOAD"].map(Some), "{}", seen.target);
    }
    assert_eq!((proxy.seen(Seen::is_bulk_delete).len(), cloud.get("large").await), (0, None));
    assert_eq!(proxy.seen(|seen| seen.target.contains("?uploads")).len(), 1);
    let files = cloud.paths("retention-archives/").await;
    assert!(files.len() >= 4, "{files:?}");
    for path in files {
        let answer = cloud.send(Method::HEAD, &Cloud::target(&path), &[], b"").await;
        let stored = ["", "-aws-kms-key-id"]
            .map(|end| &answer.headers()[format!("x-amz-server-side-encryption{end}")]);
        assert_eq!(stored, ["aws:kms", "alias/records"], "{path}");
    }
}

/// Every request goes to the proxy on loopback, so the bucket's host name is never looked up.
#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn the_virtual_hosted_style_puts_the_bucket_in_the_host() {
    let mut cloud = Cloud::new(Server::Moto, "").await;
    let bucket = cloud.bucket.clone();
    let host = format!("{bucket}.localhost");
    let proxy = cloud
        .intercept(move |seen| {
            let mut by_path =
                Seen { target: format!("/{bucket}{}", seen.target.replace("/?", "?")), ..seen.clone() };
            by_path.headers.remove("host");
            Reply::PassAs(by_path)
        })
        .await;
    for endpoint in ["http://localhost".to_owned(), format!("http://{host}")] {
        cloud.put_all(["p/a/2020-01-01"]).await;
        set(
            &mut cloud,
            &[
                ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "true"),
                ("AWS_PROXY_URL", &proxy.url),
                ("AWS_ENDPOINT", &endpoint),
            ],
        );
        assert_eq!(outcome(&cloud.run(0, PURGE), "p"), (1, 0));
    }
    assert_eq!(proxy.seen(|seen| seen.header("host") != Some(&host)).len(), 0);
    assert_eq!(cloud.paths("p").await, [""; 0]);
}
