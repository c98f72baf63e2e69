//! Correcting a person's records.

use std::sync::Arc;

use super::SubjectRequests;
use crate::audit::{Event, KeyForm, Recorder};
use crate::eligibility::{Belonging, Facts, Notes, Owners, is_literal};
use crate::engine::change::Notice;
use crate::engine::read::{Extra, Reader, View};
use crate::engine::secrets::Secrets;
use crate::engine::{Result, Schema, change, flags, read, registers};
use crate::error::require_text;
use crate::store::{ColumnKind, KeyBlock};
use crate::text::{quoted, quoted_list};
use crate::{
    Actor, Correction, CorrectionState, Error, Key, Literal, NewCorrection, Production, Refusal,
    SubjectEvent, SubjectRequest, SubjectRequestId, Value,
};

impl SubjectRequests<'_> {
    /// Corrects one of the person's records. Its `sensitive` columns, and those that a rule reads, wait for
    /// [`SubjectRequests::approve_correction`]; the others are changed at once.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`]; [`Refusal::Held`]; [`Error::NotFound`] if the person has no such record; or [`Error::Input`]
    /// for a column that cannot be corrected, a value that does not fit, or a lack of evidence. Nothing has then been changed.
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
        let dataset = schema.book.find(&new.dataset)?;
        let (waiting, at_once): (Vec<_>, Vec<_>) = checked(&schema, dataset, &new.changes)?
            .into_iter()
            .partition(|(column, _)| needs_review(&schema, dataset, column));
        match &new.evidence {
            Some(evidence) => require_text("evidence", evidence)?,
            None if waiting.is_empty() => {}
            None => {
                return Err(Error::Input(format!(
                    "a change to {} is reviewed, and needs evidence",
                    quoted_list(waiting.iter().map(|(column, _)| column))
                )));
            }
        }
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let (mut view, recorder, mut request) = self.begin_correcting(&reader, actor, id).await?;
        let facts = unheld_record(&mut view, &request, dataset, &new.key).await?;
        for (changes, waits) in [(at_once, false), (waiting, true)]
            .into_iter()
            .filter(|(changes, _)| !changes.is_empty())
            .collect::<Vec<_>>()
        {
            let mut correction = Correction::new(
                NewCorrection { key: facts.key(&schema.book), changes, ..new.clone() },
                actor.name(),
            );
            if !waits {
                write(&mut view, &recorder, &request, &facts, &correction).await?;
                correction.settle(CorrectionState::Applied);
            }
            let changed = request.apply(SubjectEvent::Correct(correction), actor.name(), recorder.at)?;
            request = registers::subjects::record(&mut *view.tx, &recorder, changed).await?;
        }
        view.tx.commit().await?;
        Ok(request)
    }

    /// Applies a correction that waits for review. The reviewer cannot be the one who entered it.
    ///
    /// # Errors
    /// As [`SubjectRequests::correct`], and [`Refusal::SamePerson`]. The correction then goes on waiting.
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
        for correction in request.corrections.iter().filter(|own| own.number == number).collect::<Vec<_>>() {
            let dataset = schema.book.find(&correction.dataset)?;
            checked(
                &schema,
                dataset,
                &correction.columns.iter().cloned().zip(correction.values.clone()).collect::<Vec<_>>(),
            )?;
            let facts =
                unheld_record(&mut view, &request, dataset, &Key::new(correction.key.clone())).await?;
            write(&mut view, &recorder, &request, &facts, correction).await?;
        }
        let changed = registers::subjects::record(&mut *view.tx, &recorder, changed).await?;
        view.tx.commit().await?;
        Ok(changed)
    }

    /// Turns down a correction that waits for review, and forgets its values.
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

    /// Ends a request for correction, once none of its corrections waits.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn finish_corrections(&self, actor: &Actor, id: SubjectRequestId) -> Result<SubjectRequest> {
        self.change(actor, id, |_| SubjectEvent::Finish).await
    }

    /// The fence is taken exclusively, so that the request is not changed meanwhile and no batch waits for the row with the trail in hand.
    async fn begin_correcting<'r>(
        &self,
        reader: &'r Reader<'r>,
        actor: &'r Actor,
        id: SubjectRequestId,
    ) -> Result<(View<'r>, Recorder<'r>, SubjectRequest)> {
        flags::check(self.engine, reader.schema).await?;
        let (mut view, recorder) = reader.engine.begin_judging(reader, actor).await?;
        let request = registers::subjects::find(&mut *view.tx, id).await?;
        Ok((view, recorder, request))
    }
}

/// The changes, with each column as the database spells it and each value in its column's type.
fn checked(
    schema: &Schema,
    dataset: usize,
    changes: &[(String, Option<Literal>)],
) -> Result<Vec<(String, Option<Literal>)>> {
    let shape = &schema.book.shapes[dataset];
    let table = &schema.bound[dataset].table;
    let mut all = Vec::new();
    if changes.is_empty() || shape.object.is_some() {
        return Err(Error::Input("a correction sets one or more columns of a row in a table".to_owned()));
    }
    for (name, value) in changes {
        let name = schema.spell(dataset, name)?;
        let refuse = |why: &str| Error::Input(format!("{} {why}", quoted(&name)));
        let column = table.column(&name).ok_or_else(|| refuse("is not a column"))?;
        let slots = shape
            .subjects
            .iter()
            .chain(&shape.tenant)
            .chain(&shape.dated_by)
            .chain(&shape.hold_flag)
            .chain(&shape.soft_delete);
        let mut slots = slots
            .chain(shape.files.iter().map(|link| &link.slot))
            .chain(shape.shred.iter().map(|key| &key.slot));
        let is_target = schema
            .catalog
            .tables
            .iter()
            .flat_map(|other| &other.foreign_keys)
            .any(|key| key.table == table.name && key.references.contains(&name));
        if slots.any(|slot| slot.name == name)
            || shape.key().contains(&name)
            || shape.via.contains(&name)
            || is_target
        {
            return Err(refuse(
                "says which record this is, whose, or what holds reach it, so it cannot be corrected",
            ));
        }
        if column.generated || schema.secrets(dataset).contains(&name) {
            return Err(refuse("is secret or computed, so it cannot be corrected"));
        }
        if all.iter().any(|(own, _)| *own == name) {
            return Err(refuse("is given twice"));
        }
        let unfit = || refuse("is of a type that cannot hold the value");
        let is_number_of_time = shape.format(&name).unit.is_some();
        let value = match (value, value.as_ref().map(|value| column.fit(&value.to_value()))) {
            (None, _) if !column.nullable => return Err(refuse("cannot be NULL")),
            (Some(Literal::Text(text)), _) if is_number_of_time => {
                Some(Literal::Int(crate::value::parse_whole(text).ok_or_else(unfit)?))
            }
            (_, Some(None)) if !is_number_of_time => return Err(unfit()),
            (_, Some(Some(Value::Bool(flag)))) => Some(Literal::Bool(flag)),
            (_, Some(Some(Value::Int(number)))) => Some(Literal::Int(number)),
            (_, Some(Some(Value::Text(text)))) if column.kind == ColumnKind::Text => {
                Some(Literal::Text(text))
            }
            (value, _) => value.clone(),
        };
        let reads_as_time = |member: &usize| {
            let mut clocks = schema.book.shapes[*member].clauses.iter().flat_map(|clause| &clause.from);
            clocks.any(|slot| slot.name == name && schema.book.lineage(*member).nth(slot.up) == Some(dataset))
        };
        if let Some(value) = value.as_ref().filter(|_| schema.book.family(dataset).iter().any(reads_as_time))
        {
            shape
                .format(&name)
                .read(&value.to_value(), schema.book.calendar())
                .map_err(|cause| refuse(&format!("would be unreadable: {cause}")))?;
        }
        all.push((name, value));
    }
    Ok(all)
}

/// A column that a rule reads can end a floor, and the catalog does not say what a generated one is computed from.
fn needs_review(schema: &Schema, dataset: usize, column: &String) -> bool {
    let mut sensitive = schema.book.policy.model.datasets[dataset].sensitive.iter();
    let is_generated = |name: &String| {
        schema.bound[dataset].table.column(name).is_some_and(|own| own.generated && !own.identity)
    };
    schema.book.shapes[dataset].columns.iter().any(|read| read == column || is_generated(read))
        || sensitive.any(|name| schema.spell(dataset, &name.text).is_ok_and(|own| own == *column))
}

fn is_theirs(view: &View<'_>, request: &SubjectRequest, facts: &Facts) -> Result<bool> {
    let scope = Production { tenant: request.tenant.clone(), ..Production::of([request.person()?]) };
    Ok(matches!(Owners::new(&view.schema().book, &scope).belonging(facts), Belonging::To(_)))
}

async fn unheld_record(
    view: &mut View<'_>,
    request: &SubjectRequest,
    dataset: usize,
    key: &Key,
) -> Result<Arc<Facts>> {
    let name = quoted(&view.schema().book.shapes[dataset].name);
    let missing =
        || Error::NotFound(format!("the person has no record {} of {name}", quoted(&key.to_string())));
    let key = read::find(view, dataset, key).await?.ok_or_else(missing)?;
    let facts = view.fetch_one(dataset, &key, Extra::None).await?.ok_or_else(missing)?;
    if !is_theirs(view, request, &facts)? {
        return Err(missing());
    }
    let judge = view.judge();
    let mut notes = Notes::on();
    if judge.held(&facts, &mut notes).status(judge.now).is_some() {
        return Err(Refusal::Held(notes.into_vec()).into());
    }
    if judge.excepted(&facts, &mut notes).status(judge.now).is_some() {
        return Err(Refusal::Floored(notes.into_vec()).into());
    }
    if judge.defects(&facts, &mut notes).status(judge.now).is_some() {
        return Err(Refusal::Unreadable(notes.into_vec()).into());
    }
    Ok(facts)
}

/// Changes the record, reads it back, and appends the evidence.
async fn write(
    view: &mut View<'_>,
    recorder: &Recorder<'_>,
    request: &SubjectRequest,
    facts: &Facts,
    correction: &Correction,
) -> Result<()> {
    let schema = view.schema();
    let dataset = facts.dataset;
    let columns = &correction.columns;
    let shape = &schema.book.shapes[dataset];
    let keys = [facts.key(&schema.book)];
    let values =
        correction.values.iter().map(|value| value.as_ref().map_or(Value::Null, Literal::to_value)).collect();
    let took = |((stored, wanted), column): ((&Value, &Option<Literal>), &String)| match wanted {
        Some(wanted) => {
            *stored == wanted.to_value()
                || is_literal(stored, wanted, shape.format(column), schema.book.calendar())
        }
        None => stored.is_null(),
    };
    change::check_unheld(&view.judge(), [facts])?;
    let schema = view.schema();
    let notice = Notice::post(&mut *view.tx, schema, dataset).await?;
    let all_took = |_, stored: &[Value]| stored.iter().zip(&correction.values).zip(columns).all(took);
    change::update(view, dataset, columns, &[(keys[0].clone(), values)], all_took).await?;
    notice.withdraw(&mut *view.tx).await?;
    let after = view.fetch_one(dataset, &keys[0], Extra::None).await?;
    if !after.map_or(Ok(false), |after| is_theirs(view, request, &after))? {
        return Err(change::did_not_take());
    }
    let supplied = view.reader.engine.secret_key.as_ref();
    let secret = Secrets::establish(&mut *view.tx, supplied, recorder).await?.current(supplied)?;
    let keys = KeyBlock::new(
        &shape.table,
        &keys,
        if schema.bound[dataset].personal_key { KeyForm::Digested(&secret) } else { KeyForm::Plain },
    );
    let event = Event::RecordCorrected {
        request: request.id,
        dataset: shape.name.clone(),
        table: shape.table.clone(),
        columns: columns.clone(),
        entered_by: correction.entered_by.clone(),
        keys: keys.digest(),
    };
    recorder.append(&mut *view.tx, Some(keys), |_| event).await.map(drop)
}
