//! Lays out the compliance report.

use chrono_tz::Tz;
use retention_core::ComplianceReport;
use retention_core::compliance::{Figures, RequestLine};

use crate::chart::Chart;
use crate::numbers::format_count;
use crate::page::{Cell, Page, Section, Tile, Tone};

const WITHIN_POLICY: f64 = 1.0;
const IN_TIME: f64 = Figures::IN_TIME_TARGET;

pub(crate) fn page(report: &ComplianceReport) -> Page {
    let zone: Tz = report.time_zone.parse().unwrap_or(Tz::UTC);
    let period = format!(
        "{} to {}",
        Cell::date(Some(report.since), zone).text,
        Cell::date(Some(report.until), zone).text
    );
    let mut facts = vec![
        ("Period", Cell::text(period)),
        ("As of", Cell::text(format!("{} {zone}", Cell::time(Some(report.generated_at), zone).text))),
    ];
    facts.extend(report.tenant.iter().map(|tenant| {
        (
            "Tenant",
            Cell::text(format!("{tenant} (holds, exceptions and requests are listed only if they name it)")),
        )
    }));
    let mut sections = vec![
        findings(report),
        months(report),
        datasets(report),
        methods(report),
        holds(report, zone),
        exceptions(report, zone),
    ];
    sections.extend(report.tenant.is_none().then(|| approvals(report, zone)));
    sections.push(requests("Subject requests", &report.requests, zone));
    sections.extend(report.legal_requests.iter().map(|lines| requests("Legal requests", lines, zone)));
    sections.extend([archives(report, zone), jobs(report, zone), tables(report)]);
    let trail = if report.trail.valid {
        format!("The audit trail verifies, with {} entries.", format_count(report.trail.entries))
    } else {
        "The audit trail does not verify.".to_owned()
    };
    Page {
        owner: report.title.clone(),
        title: "Retention compliance report".to_owned(),
        facts,
        tiles: tiles(report),
        sections,
        attestation: None,
        footer: Some(format!("{trail} Policy {}.", report.policy)),
    }
}

fn tiles(report: &ComplianceReport) -> Vec<Tile> {
    let totals = &report.totals;
    let tile = |label, value, note: String| Tile { label, value, note };
    let requests = || report.requests.iter().chain(report.legal_requests.iter().flatten());
    let open = requests().filter(|own| own.open).count() as u64;
    let overdue = requests().filter(|own| own.overdue).count() as u64;
    vec![
        tile(
            "Within policy",
            Cell::share(totals.within_policy, WITHIN_POLICY),
            format!("of {} records", format_count(totals.records)),
        ),
        tile(
            "Backlog",
            Cell::count(totals.backlog).bad_if(totals.backlog > 0),
            format!("{} due now", format_count(totals.due)),
        ),
        tile("Disposed of", Cell::count(totals.disposed), "in the period".to_owned()),
        tile(
            "Within 30 days",
            Cell::share(totals.in_time, IN_TIME),
            format!("{} went later", format_count(totals.disposed_late)),
        ),
        tile(
            "Under hold",
            Cell::count(totals.under_hold),
            format!("{} otherwise due", format_count(totals.held)),
        ),
        tile(
            "Open requests",
            Cell::count(open).bad_if(overdue > 0),
            format!("{} overdue", format_count(overdue)),
        ),
    ]
}

fn findings(report: &ComplianceReport) -> Section {
    if report.findings.is_empty() {
        return Section {
            tone: Tone::Good,
            ..Section::new("Nothing needs attention")
                .note("There is no backlog, nothing is overdue, and every table has a rule.")
        };
    }
    Section { tone: Tone::Bad, items: report.findings.clone(), ..Section::new("Needs attention") }
}

fn months(report: &ComplianceReport) -> Section {
    let rows = report
        .months
        .iter()
        .map(|own| [Cell::nowrap(&own.month), Cell::count(own.disposed), Cell::count(own.coming)]);
    let section = Section::table("Past and coming disposals", ["Month", "Disposed of", "Coming"], rows);
    Section { chart: Some(Chart::new(&report.months)), ..section.note("Coming disposals are those that the rules set for today's unheld records. The backlog is not among them.") }
}

fn datasets(report: &ComplianceReport) -> Section {
    let row = |name: &str, own: &Figures| {
        let problem_count = |count| Cell::count(count).bad_if(count > 0);
        [
            Cell::text(name).bad_if(own.incomplete),
            Cell::count(own.records),
            problem_count(own.due),
            problem_count(own.awaiting_approval),
            problem_count(own.blocked),
            Cell::count(own.held),
            Cell::count(own.floored),
            problem_count(own.unreadable),
            Cell::count(own.disposed),
            Cell::share(own.within_policy, WITHIN_POLICY),
            Cell::share(own.in_time, IN_TIME),
        ]
    };
    let rows =
        report.datasets.iter().map(|(name, own)| row(name, own)).chain([row("All datasets", &report.totals)]);
    let columns = [
        "Dataset",
        "Records",
        "Due",
        "Awaiting approval",
        "Blocked",
        "Held",
        "Under a minimum",
        "Unreadable",
        "Disposed of",
        "Within policy",
        "Within 30 days",
    ];
    let note = "Records that are due, awaiting approval or blocked by a reference are the backlog. Those that are held or under a minimum would otherwise be due.";
    Section { has_total: true, ..Section::table("Datasets", columns, rows).note(note) }
}

fn methods(report: &ComplianceReport) -> Section {
    let rows = report.totals.methods.iter().map(|(method, count)| {
        let each = report
            .datasets
            .iter()
            .filter_map(|(name, own)| Some(format!("{name} {}", format_count(*own.methods.get(method)?))));
        [Cell::nowrap(method), Cell::text(each.collect::<Vec<_>>().join(", ")), Cell::count(*count)]
    });
    Section::table("Disposals in the period", ["Method", "Datasets", "Count"], rows)
        .if_empty("There were none.")
}

fn holds(report: &ComplianceReport, zone: Tz) -> Section {
    let rows = report.holds.iter().map(|own| {
        [
            Cell::nowrap(own.id),
            Cell::nowrap(own.state),
            Cell::text(&own.case),
            Cell::text(&own.reason),
            Cell::text(&own.scope),
            Cell::text(&own.placed_by),
            Cell::date(Some(own.placed_at), zone),
            Cell::date(own.ends_at, zone),
        ]
    });
    let section = Section::table(
        "Legal holds",
        ["Hold", "State", "Case", "Reason", "Covers", "Placed by", "Placed", "Ends"],
        rows,
    )
    .if_empty("There are none.");
    match report.holds_maintained.filter(|_| !report.holds.is_empty()) {
        Some(share) => section.note(format!(
            "Holds maintained: {} of those that the audit trail has in force.",
            Cell::share(Some(share), 1.0).text
        )),
        None => section,
    }
}

fn exceptions(report: &ComplianceReport, zone: Tz) -> Section {
    let rows = report.exceptions.iter().map(|own| {
        let review = Cell::date(own.review_at, zone);
        let review =
            if own.review_due { Cell::nowrap(format!("{} (due)", review.text)).bad_if(true) } else { review };
        let ends = own.ends_at.map_or(Cell::nowrap("permanent"), |end| Cell::date(Some(end), zone));
        [
            Cell::nowrap(own.id),
            Cell::nowrap(own.state),
            Cell::text(&own.justification),
            Cell::text(&own.scope),
            Cell::optional(own.approver.as_ref()),
            ends,
            review,
        ]
    });
    Section::table(
        "Exceptions",
        ["Exception", "State", "Justification", "Covers", "Granted by", "Ends", "Review"],
        rows,
    )
    .if_empty("There are none.")
}

fn approvals(report: &ComplianceReport, zone: Tz) -> Section {
    let rows = report.approvals.iter().map(|own| {
        [
            Cell::nowrap(own.id),
            Cell::text(&own.dataset),
            Cell::optional(own.waits_for.as_ref()),
            Cell::date(Some(own.requested_at), zone),
            Cell::count(own.records),
        ]
    });
    Section::table("Pending approvals", ["Request", "Dataset", "Waits for", "Since", "Records"], rows)
        .if_empty("There are none.")
}

fn requests(title: &str, lines: &[RequestLine], zone: Tz) -> Section {
    let rows = lines.iter().map(|own| {
        let standing = Cell::nowrap(if own.overdue {
            "overdue"
        } else if own.open {
            "open"
        } else {
            "closed"
        })
        .bad_if(own.overdue);
        [
            Cell::nowrap(&own.id),
            Cell::nowrap(&own.kind),
            Cell::nowrap(&own.state),
            Cell::date(Some(own.received_at), zone),
            Cell::date(Some(own.due_at), zone),
            standing,
        ]
    });
    Section::table(title, ["Request", "Kind", "State", "Received", "Deadline", "Standing"], rows)
        .if_empty("None is open, and none came in the period.")
}

fn archives(report: &ComplianceReport, zone: Tz) -> Section {
    let rows = report.archives.iter().map(|own| {
        let name = [Some(own.dataset.clone()), own.tenant.clone(), Some(own.year.to_string())]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ");
        let form = format!(
            "{}{}",
            if own.aggregate { "summary" } else { "records" },
            if own.encrypted { ", encrypted" } else { "" }
        );
        let expiry = own.next_expiry.map_or(Cell::nowrap("never"), |at| Cell::date(Some(at), zone));
        [
            Cell::text(name),
            Cell::text(&own.store),
            Cell::nowrap(form),
            expiry,
            Cell::count(own.archives),
            Cell::count(own.records),
            Cell::count(own.bytes),
        ]
    });
    let note = match report.broken_archives.as_deref() {
        None => "They were not verified for this report.",
        Some([]) => "All of them were read, and verify.",
        Some(_) => "Some of them do not verify.",
    };
    Section::table("Archives", ["Of", "Store", "Form", "First expires", "Archives", "Records", "Bytes"], rows)
        .note(note)
        .if_empty("There are none.")
}

fn jobs(report: &ComplianceReport, zone: Tz) -> Section {
    let rows = report.jobs.iter().map(|own| {
        let (health, is_bad) = match own.last_was_clean {
            Some(false) => ("last run failed", true),
            None => ("never run", own.behind),
            Some(true) => (if own.behind { "behind" } else { "healthy" }, own.behind),
        };
        [
            Cell::text(own.name.as_deref().unwrap_or("(no job)")),
            Cell::optional(own.times.as_ref()),
            Cell::nowrap(health).bad_if(is_bad),
            Cell::time(own.last_run, zone),
            Cell::time(own.next_run, zone),
            Cell::count(own.runs),
            Cell::count(own.failed).bad_if(own.failed > 0),
            Cell::count(own.missed).bad_if(own.missed > 0),
        ]
    });
    Section::table(
        "Jobs",
        ["Job", "When", "Health", "Last run", "Next run", "Runs", "Failed", "Missed"],
        rows,
    )
    .if_empty("The policy has no job, and nothing has run.")
}

fn tables(report: &ComplianceReport) -> Section {
    let rows = report.tables.iter().map(|own| {
        let rules = if let Some(reason) = &own.ignored {
            Cell::text(format!("ignored: {reason}"))
        } else if own.rules.is_empty() {
            Cell::nowrap("none").bad_if(true)
        } else {
            Cell::text(own.rules.join(", "))
        };
        [Cell::text(&own.table), Cell::optional(own.dataset.as_ref()), rules]
    });
    let covered = report.tables.iter().filter(|own| !own.rules.is_empty()).count();
    Section::table("Table coverage", ["Table or folder", "Dataset", "Rules"], rows)
        .note(format!("{covered} of {} have a rule, of their own or their parent's.", report.tables.len()))
}
