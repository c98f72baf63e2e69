//! Correcting a person's records.

use std::sync::Arc;

use super::SubjectRequests;
use crate::audit::Recorder;
use crate::base::derived::overlaps;
use crate::base::value::parse_whole;
use crate::base::{
    Actor, Error, ErrorCode, Key, Refusal, SubjectRequestId, Value, quoted, quoted_list, require_text,
};
use crate::engine::load::{Extra, Reader, View};
use crate::engine::registers::SUBJECT_REQUESTS;
use crate::engine::safety::flags;
use crate::engine::schema::Schema;
use crate::engine::write::CorrectionEffect;
use crate::engine::{Result, load, registers, write};
use crate::eval::{Aliases, Belonging, LoadedRecord, Owners, Person, ReasonCollector};
use crate::model::{Correction, CorrectionState, NewCorrection, Production, SubjectEvent, SubjectRequest};
use crate::policy::{DatasetId, Literal};
use crate::store::ColumnKind;

impl SubjectRequests<'_> {
    /// Corrects one of the person's records.
    ///
    /// Most columns are changed at once. Changes to `sensitive` columns, and to columns that a rule reads, wait for
    /// [`SubjectRequests::approve_correction`].
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`]. [`Refusal::Held`] if a hold covers the record, or [`Error::NotFound`] if the
    /// person has no such record. [`Error::Input`] if a column cannot be corrected, a value does not fit its column, or
    /// a change that needs review comes without evidence. An error means that nothing was changed.
    pub async fn correct(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        new: NewCorrection,
    ) -> Result<SubjectRequest> {
        self.authorize(actor)?;
        self.get(id).await?.apply(
            SubjectEvent::Correct(Correction::new(new.clone(), actor.name())),
            actor.name(),
            self.engine.clock.now(),
        )?;
        let schema = self.engine.schema().await?;
        let dataset = schema.compiled.find(&new.dataset)?;
        let (waiting, at_once): (Vec<_>, Vec<_>) = validate_changes(&schema, dataset, &new.changes)?
            .into_iter()
            .partition(|(column, _)| needs_review(&schema, dataset, column));
        match &new.evidence {
            Some(evidence) => require_text("evidence", evidence)?,
            None if waiting.is_empty() => {}
            None => {
                return Err(Error::input(
                    ErrorCode::MissingField,
                    format!(
                        "a change to {} must be reviewed, so it needs evidence",
                        quoted_list(waiting.iter().map(|(column, _)| column))
                    ),
                ));
            }
        }
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let (mut view, recorder, mut request) = self.begin_correcting(&reader, actor, id).await?;
        let record = unheld_record(&mut view, &request, dataset, &new.key).await?;
        for (changes, waits) in [(at_once, false), (waiting, true)]
            .into_iter()
            .filter(|(changes, _)| !changes.is_empty())
            .collect::<Vec<_>>()
        {
            let mut correction = Correction::new(
                NewCorrection { key: record.key(&schema.compiled), changes, ..new.clone() },
                actor.name(),
            );
            if !waits {
                view = apply(view, &recorder, &request, &record, &correction).await?;
                correction.settle(CorrectionState::Applied);
            }
            let changed = request.apply(SubjectEvent::Correct(correction), actor.name(), recorder.at)?;
            request = registers::subjects::record(&mut view.tx, &recorder, changed).await?;
        }
        view.tx.commit().await?;
        Ok(request)
    }

    /// Applies a correction that is waiting for review. The reviewer must not be the person who entered it.
    ///
    /// # Errors
    /// As [`SubjectRequests::correct`], and [`Refusal::SamePerson`]. After an error, the correction is still waiting.
    pub async fn approve_correction(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        number: usize,
    ) -> Result<SubjectRequest> {
        self.authorize(actor)?;
        self.get(id).await?;
        let schema = self.engine.schema().await?;
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let (mut view, recorder, request) = self.begin_correcting(&reader, actor, id).await?;
        let changed = request.apply(SubjectEvent::Approve(number), actor.name(), recorder.at)?;
        for correction in
            request.corrections.iter().filter(|entry| entry.number == number).collect::<Vec<_>>()
        {
            let dataset = schema.compiled.find(&correction.dataset)?;
            validate_changes(
                &schema,
                dataset,
                &correction.columns.iter().cloned().zip(correction.values.clone()).collect::<Vec<_>>(),
            )?;
            let record =
                unheld_record(&mut view, &request, dataset, &Key::new(correction.key.clone())).await?;
            view = apply(view, &recorder, &request, &record, correction).await?;
        }
        let changed = registers::subjects::record(&mut view.tx, &recorder, changed).await?;
        view.tx.commit().await?;
        Ok(changed)
    }

    /// Declines a correction that is waiting for review, and removes its proposed values from the register.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn decline_correction(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        number: usize,
        reason: &str,
    ) -> Result<SubjectRequest> {
        require_text("reason", reason)?;
        self.change(actor, id, |_| SubjectEvent::Decline(number, reason.to_owned())).await
    }

    /// Ends a correction request. None of its corrections may still be waiting for review.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn finish_corrections(&self, actor: &Actor, id: SubjectRequestId) -> Result<SubjectRequest> {
        self.change(actor, id, |_| SubjectEvent::Finish).await
    }

    /// Begins the transaction for a correction, and reads the request in it.
    ///
    /// It takes the fence exclusively for two reasons. The request must not change meanwhile. And no batch may wait for
    /// the corrected row while it has the audit trail locked, which would deadlock.
    async fn begin_correcting<'r>(
        &self,
        reader: &'r Reader<'r>,
        actor: &'r Actor,
        id: SubjectRequestId,
    ) -> Result<(View<'r>, Recorder<'r>, SubjectRequest)> {
        flags::check(self.engine, reader.schema).await?;
        let (mut view, recorder) = reader.engine.begin_exclusive_view(reader, actor).await?;
        let request = SUBJECT_REQUESTS.get(&mut view.tx, id).await?;
        Ok((view, recorder, request))
    }
}

/// Validates the changes, and returns them with each column spelled as in the database and each value converted to its
/// column's type.
fn validate_changes(
    schema: &Schema,
    dataset: DatasetId,
    changes: &[(String, Option<Literal>)],
) -> Result<Vec<(String, Option<Literal>)>> {
    let spec = &schema.compiled.datasets[dataset];
    let table = &schema.bound[dataset].table;
    let mut all = Vec::new();
    if changes.is_empty() || spec.object.is_some() {
        return Err(Error::input(
            ErrorCode::InvalidCorrection,
            "a correction must set at least one column, and applies only to a row in a table",
        ));
    }
    for (name, value) in changes {
        let name = schema.column_name(dataset, name)?;
        let refuse =
            |why: &str| Error::input(ErrorCode::InvalidCorrection, format!("{} {why}", quoted(&name)));
        let column = table.column(&name).ok_or_else(|| refuse("is not a column"))?;
        let columns = spec
            .person_columns()
            .chain(
                schema
                    .compiled
                    .datasets
                    .iter()
                    .flat_map(|owned| &owned.owned_by)
                    .filter(|owner| owner.dataset == dataset)
                    .map(|owner| &owner.via),
            )
            .chain(&spec.tenant)
            .chain(&spec.dated_by)
            .chain(&spec.hold_flag)
            .chain(spec.soft_delete.iter().map(|soft_delete| &soft_delete.column));
        let mut columns = columns
            .chain(spec.files.iter().map(|link| &link.column))
            .chain(spec.shred.iter().map(|key| &key.column));
        let is_target = schema
            .catalog
            .tables
            .iter()
            .flat_map(|other| &other.foreign_keys)
            .any(|key| key.table == table.name && key.references.contains(&name));
        if columns.any(|column_ref| overlaps(&column_ref.name, &name))
            || spec.key().contains(&name)
            || spec.names_parent(&name)
            || is_target
        {
            return Err(refuse(
                "determines the record's identity, its owner or which holds cover it, so it cannot be corrected",
            ));
        }
        if spec.is_keyless() {
            return Err(refuse("is in a table with no key, so it cannot be corrected"));
        }
        if column.generated || schema.secrets(dataset).contains(&name) {
            return Err(refuse("is secret or computed, so it cannot be corrected"));
        }
        if all.iter().any(|(earlier, _)| *earlier == name) {
            return Err(refuse("is given twice"));
        }
        let unfit = || refuse("has a type that cannot hold the value");
        let is_number_of_time = spec.format(&name).unit.is_some();
        let value = match (value, value.as_ref().map(|value| column.fit(&value.to_value()))) {
            (None, _) if !column.nullable => return Err(refuse("cannot be NULL")),
            (Some(Literal::Text(text)), _) if is_number_of_time => {
                Some(Literal::Int(parse_whole(text).ok_or_else(unfit)?))
            }
            (_, Some(None)) if !is_number_of_time => return Err(unfit()),
            (_, Some(Some(Value::Bool(flag)))) => Some(Literal::Bool(flag)),
            (_, Some(Some(Value::Int(number)))) => Some(Literal::Int(number)),
            (_, Some(Some(Value::Text(text)))) if column.kind == ColumnKind::Text => {
                Some(Literal::Text(text))
            }
            (value, _) => value.clone(),
        };
        let reads_as_time = |member: &DatasetId| {
            let mut clocks = schema.compiled.datasets[*member].clauses.iter().flat_map(|clause| &clause.from);
            clocks.any(|column_ref| {
                column_ref.name == name
                    && schema.compiled.lineage(*member).nth(column_ref.up) == Some(dataset)
            })
        };
        if let Some(value) =
            value.as_ref().filter(|_| schema.compiled.family(dataset).iter().any(reads_as_time))
        {
            spec.format(&name)
                .read(&value.to_value(), schema.compiled.calendar())
                .map_err(|cause| refuse(&format!("would be unreadable: {cause}")))?;
        }
        all.push((name, value));
    }
    Ok(all)
}

/// Returns whether a change to this column must be reviewed.
///
/// Besides the `sensitive` columns, that includes any column that a rule reads, because changing it could end a minimum
/// retention period. If a rule reads a generated column, every change is reviewed, because the catalog does not say
/// what that column is computed from.
fn needs_review(schema: &Schema, dataset: DatasetId, column: &String) -> bool {
    let mut sensitive = schema.compiled.policy.model.datasets[dataset].sensitive.iter();
    let is_generated = |name: &String| {
        schema.bound[dataset].table.column(name).is_some_and(|info| info.generated && !info.identity)
    };
    let links = schema
        .compiled
        .datasets
        .iter()
        .flat_map(|spec| &spec.links)
        .filter(|link| link.dataset == Some(dataset));
    let mut read =
        schema.compiled.datasets[dataset].columns.iter().chain(links.flat_map(|link| &link.target.columns));
    read.any(|read| overlaps(read, column) || is_generated(read))
        || sensitive
            .any(|name| schema.column_name(dataset, &name.text).is_ok_and(|spelled| spelled == *column))
}

fn belongs_to_subject(view: &View<'_>, request: &SubjectRequest, record: &LoadedRecord) -> Result<bool> {
    let scope = Production { tenant: request.tenant.clone(), ..Production::of([request.person()?]) };
    let person =
        Person { id: request.person()?, kind: request.subject_kind.as_deref(), aliases: &Aliases::new() };
    Ok(matches!(Owners::new(&view.schema().compiled, &scope, [person]).belonging(record), Belonging::To(_)))
}

/// Loads the person's record. It fails if a hold or an exception covers the record, or if it is unreadable.
async fn unheld_record(
    view: &mut View<'_>,
    request: &SubjectRequest,
    dataset: DatasetId,
    key: &Key,
) -> Result<Arc<LoadedRecord>> {
    let name = quoted(&view.schema().compiled.datasets[dataset].name);
    let missing = || {
        Error::not_found(
            ErrorCode::RecordNotFound,
            format!("the person has no record {} of {name}", quoted(&key.to_string())),
        )
    };
    let key = load::find(view, dataset, key).await?.ok_or_else(missing)?;
    let record = view.fetch_one(dataset, &key, Extra::None).await?.ok_or_else(missing)?;
    if !belongs_to_subject(view, request, &record)? {
        return Err(missing());
    }
    let context = view.context();
    let mut collector = ReasonCollector::on();
    if context.held(&record, &mut collector).status(context.now).is_some() {
        return Err(Refusal::Held(collector.into_vec()).into());
    }
    if context.excepted(&record, &mut collector).status(context.now).is_some() {
        return Err(Refusal::Floored(collector.into_vec()).into());
    }
    if context.defects(&record, &mut collector).status(context.now).is_some() {
        return Err(Refusal::Unreadable(collector.into_vec()).into());
    }
    Ok(record)
}

async fn apply<'v>(
    view: View<'v>,
    recorder: &Recorder<'_>,
    request: &SubjectRequest,
    record: &LoadedRecord,
    correction: &Correction,
) -> Result<View<'v>> {
    let still_fits = |view: &View<'_>, corrected: &LoadedRecord| belongs_to_subject(view, request, corrected);
    write::correct(
        view,
        recorder,
        CorrectionEffect { request: request.id, record, correction, still_fits: &still_fits },
    )
    .await
}
