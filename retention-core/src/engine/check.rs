//! Looking at the data for signs that a policy which fits the schema does not mean what its author thinks.

use super::read::{Extra, Reader};
use super::schema::index;
use super::{Engine, Result, Schema, flags, registers};
use crate::eligibility::{Clause, Slot};
use crate::problem::{Place, Problems};
use crate::store::{Access, Filter, Paging};
use crate::text::{quoted, quoted_list};
use crate::{Action, Error, Problem, Unreadable};

/// How many values of a time column are looked at.
const SAMPLE: usize = 20;

pub(super) async fn warnings(engine: &Engine, schema: &Schema) -> Result<Vec<Problem>> {
    let reader = Reader::new(engine, schema, engine.clock.now());
    reader.open(Access::Read).await?;
    engine.outside.check_apart(&engine.policy)?;
    flags::check(engine, schema).await?;
    registers::locks::check(&mut *engine.store.begin(Access::Read).await?, schema).await?;
    let mut warnings = Problems::default();
    let control = registers::control::Control::read(&mut *engine.store.begin(Access::Read).await?).await?;
    if let Err(refusal) = control.permit_disposal(&engine.policy) {
        warnings.add(&Place::default(), "a run would be refused", refusal.to_string());
    }
    check_registers(engine, &mut warnings).await?;
    check_roles(&engine.policy, &mut warnings);
    if engine.policy.rules().len() == 0 {
        warnings.add(&Place::default(), "the policy has no rules, so nothing will go", "add `[[rules]]`");
    }
    for (dataset, declared) in engine.policy.model.datasets.iter().enumerate() {
        check_schema(schema, dataset, &mut warnings);
        let actions: Vec<Action> =
            Action::ALL.into_iter().filter(|&action| schema.book.schedules(dataset, action)).collect();
        if let Err(error) = engine.outside.probe(schema, dataset, &actions).await {
            warnings.add(&declared.place, "a run will fail on this dataset", error.to_string());
            continue;
        }
        check_stranded(engine, schema, dataset, &mut warnings).await?;
        match check_data(&reader, dataset, &mut warnings).await {
            // One table that cannot be read must not stop the others.
            Err(Error::Store(error)) => {
                warnings.add(&declared.place, "its records could not be read", error.to_string())
            }
            other => other?,
        }
    }
    Ok(warnings.into_vec())
}

async fn check_registers(engine: &Engine, warnings: &mut Problems) -> Result<()> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let holds = registers::holds::lost(&mut *tx).await?.into_iter();
    let exceptions = registers::exceptions::lost(&mut *tx).await?.into_iter();
    let holds = holds.map(|hold| ("hold", hold.id.to_string(), "release"));
    for (kind, id, verb) in holds.chain(exceptions.map(|own| ("exception", own.id.to_string(), "revoke"))) {
        warnings.add(
            &Place::default(),
            format!("{kind} {id} is missing from the register, so it keeps every record"),
            format!("restore `retention_state`; or find it in the audit trail, enter it anew if it still stands, and {verb} {id}"),
        );
    }
    Ok(())
}

/// Only a transition makes another store a dataset's, so without its rule the objects that it moved are out of reach.
async fn check_stranded(
    engine: &Engine,
    schema: &Schema,
    dataset: usize,
    warnings: &mut Problems,
) -> Result<()> {
    let (model, Some(source)) = (&engine.policy.model, schema.book.source(dataset)) else { return Ok(()) };
    let others = model.stores.iter().filter(|store| !model.tiers(dataset).contains(&store.name.as_str()));
    let others: Vec<&String> = others.map(|store| &store.name).collect();
    for name in others {
        let Ok(store) = engine.outside.store(name) else { continue };
        let is_claimed = (0..model.datasets.len()).any(|other| model.tiers(other).contains(&name.as_str()));
        if !is_claimed && super::outside::clocks::any_moved(engine, store, &source.folder).await? {
            let message = format!(
                "objects were moved to the store {}, which no rule names now, so none reaches them",
                quoted(name)
            );
            warnings.add(
                &model.datasets[dataset].place,
                message,
                "keep a transition to it, with a `when` that matches nothing if need be",
            );
        }
    }
    Ok(())
}

/// A program may pass roles of its own, so too few names in `[roles]` is only worth a warning.
fn check_roles(policy: &crate::Policy, warnings: &mut Problems) {
    for procedure in &policy.model.procedures {
        for stage in procedure
            .stages
            .iter()
            .filter(|stage| policy.model.roles.get(&stage.role).map_or(0, Vec::len) < stage.count as usize)
        {
            let message = format!(
                "the approval {} needs {} with the role {}, more than `[roles]` names",
                quoted(&procedure.name),
                stage.count,
                quoted(&stage.role)
            );
            warnings.add(
                &Place::default(),
                message,
                "name them, unless your program passes roles with its actors",
            );
        }
    }
}

fn check_schema(schema: &Schema, dataset: usize, warnings: &mut Problems) {
    let (book, table) = (&schema.book, &schema.bound[dataset].table);
    let declared = &book.policy.model.datasets[dataset];
    if let Some(why) = schema.obscured(dataset).filter(|_| !book.shapes[dataset].clauses.is_empty()) {
        warnings.add(&declared.place, "a run will fail on this dataset", why);
    }
    if !table.triggers.is_empty()
        && !declared.announce
        && (book.can_delete(dataset) || book.can_change(dataset) || book.erased_by(dataset).is_some())
    {
        let message = format!("the table has triggers ({})", quoted_list(&table.triggers));
        let remedy = "make sure that none copies a record elsewhere; a disposal fails if one stops it, or \
                      changes rows in a table that is not listed in `side_effects`";
        warnings.add(&declared.place, message, remedy);
    }
    let shape = &book.shapes[dataset];
    let searched = shape.files.iter().map(|link| &link.slot).chain(shape.shred.iter().map(|key| &key.slot));
    for slot in searched.chain(shape.clauses.iter().filter_map(|clause| clause.per.as_ref())) {
        if shape.object.is_none()
            && !table.indexed.contains(&slot.name)
            && table.primary_key.first() != Some(&slot.name)
        {
            let message = format!("each batch searches the whole table by {}", quoted(&slot.name));
            warnings.add(
                &declared.place,
                message,
                index::create_index(&schema.catalog, table, std::slice::from_ref(&slot.name)),
            );
        }
    }
    // Rails, Laravel and Django point one column at several tables, and say which in a second.
    if let ([via], Some(parent)) = (book.shapes[dataset].via.as_slice(), &declared.parent) {
        let stem = via.strip_suffix("_id").or_else(|| via.strip_suffix("Id")).unwrap_or(via);
        let mut kinds =
            [format!("{stem}_type"), format!("{stem}Type"), "content_type_id".to_owned()].into_iter();
        let is_foreign_key = table.foreign_keys.iter().any(|key| key.columns.contains(via));
        if let Some(kind) = kinds.find(|kind| !is_foreign_key && table.column(kind).is_some()) {
            let message =
                format!("{} may refer to several tables, depending on {}", quoted(via), quoted(&kind));
            let remedy =
                "if it does, remove `parent`: rows that belong to other tables would go with this one";
            warnings.add(&parent.dataset.place, message, remedy);
        }
    }
}

async fn check_data(reader: &Reader<'_>, dataset: usize, warnings: &mut Problems) -> Result<()> {
    let book = &reader.schema.book;
    let (shape, place) = (&book.shapes[dataset], &book.policy.model.datasets[dataset].place);
    if shape.clauses.is_empty() && book.turn(dataset, Action::SoftDelete).is_none() {
        return Ok(());
    }
    if !has_record(reader, dataset, None).await? {
        if shape.object.is_some() {
            warnings.add(
                place,
                "there is no object under its prefix",
                "check `prefix` and the store's `url`, unless all have gone",
            );
        }
        return Ok(());
    }
    if let Some(stamp) = shape.soft_delete.as_ref().filter(|_| {
        book.schedules(dataset, Action::SoftDelete) || book.turn(dataset, Action::SoftDelete).is_some()
    }) && let Some(cause @ (Unreadable::NoUnit { .. } | Unreadable::OutOfRange { .. })) =
        misread(reader, dataset, stamp).await?
    {
        let message = format!(
            "a soft delete would write {} in another form than it holds: {cause}",
            quoted(&stamp.name)
        );
        return Err(Error::Policy(place.problem(message, "declare its unit in `times`").into()));
    }
    for clause in &shape.clauses {
        let rule = book.rule(clause.rule);
        let (id, name) = (quoted(&rule.id), quoted(&shape.name));
        let remedy = "check its values, letter case included: as it stands it protects nothing";
        let protects =
            !rule.when.is_empty() && (rule.is_floor() || book.policy.model.overrides(rule, dataset));
        if protects && !has_record(reader, dataset, Some(clause)).await? {
            warnings.add(&rule.place, format!("the `when` of rule {id} matches no record of {name}"), remedy);
        }
        for (column, excluded) in clause.exclusions(book).into_iter().filter(|_| rule.after.is_some()) {
            if !has_record(reader, dataset, Some(&excluded)).await? {
                let message =
                    format!("the `not` on {} in rule {id} excludes no record of {name}", quoted(&column));
                warnings.add(&rule.place, message, remedy);
            }
        }
        for slot in &clause.from {
            if let Some(cause) = misread(reader, dataset, slot).await? {
                let message =
                    format!("the first values of {} in {name} are unreadable: {cause}", quoted(&slot.path()));
                warnings.add(place, message, "check the column and `times`");
            }
        }
    }
    Ok(())
}

/// Why the first values of a time column are unreadable, if all of them are.
async fn misread(reader: &Reader<'_>, dataset: usize, slot: &Slot) -> Result<Option<Unreadable>> {
    let filter = if slot.up == 0 { Filter::NotNull(slot.name.clone()) } else { Filter::All };
    let paging = Paging { after: None, limit: SAMPLE, reverse: false };
    let (records, _) = reader.open(Access::Read).await?.scan(dataset, &filter, paging, Extra::None).await?;
    let readings =
        records.iter().map(|facts| slot.format.read(facts.get(slot), reader.schema.book.calendar()));
    let causes: Option<Vec<Unreadable>> =
        readings.filter(|reading| *reading != Ok(None)).map(|reading| reading.err()).collect();
    Ok(causes.and_then(|causes| causes.into_iter().max()))
}

pub(super) async fn has_record(
    reader: &Reader<'_>,
    dataset: usize,
    matching: Option<&Clause>,
) -> Result<bool> {
    let filter = matching.map_or(Filter::All, Clause::selection);
    let mut after = None;
    loop {
        let mut view = reader.open(Access::Read).await?;
        // The first row nearly always settles it.
        let limit = if after.is_none() { 1 } else { Reader::PAGE };
        let (records, next) = view
            .scan(dataset, &filter, Paging { after: after.as_ref(), limit, reverse: false }, Extra::None)
            .await?;
        let found =
            records.iter().any(|facts| matching.is_none_or(|clause| view.judge().selects(clause, facts)));
        after = next;
        if found || after.is_none() {
            return Ok(found);
        }
    }
}
