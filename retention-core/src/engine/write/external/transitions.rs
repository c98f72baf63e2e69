//! Moves objects to another store or storage class. The copy is made and verified without the fence. Only the removal
//! of the original needs the fence.

use foldhash::HashMap;

use super::{Outcomes, remove_from};
use crate::base::{Error, ErrorKind};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::external::class_changes::ClassChange;
use crate::engine::external::{Intent, Item, Reading, Task, Writing, class_changes, clocks, journal};
use crate::engine::load::View;
use crate::engine::load::view::objects::Found;
use crate::engine::write::cleared::Permit;
use crate::engine::write::cleared::exempt::remove_new;
use crate::engine::write::handles::NamedStore;
use crate::store::{Absence, Object, Removal};

/// Turns an error into the result for one object, so that the batch continues. If the store is unavailable, it fails
/// the whole batch instead.
fn per_object<T>(result: Result<T>) -> Result<std::result::Result<T, String>> {
    match result {
        Err(error) if error.store_kind() == Some(ErrorKind::Unavailable) => Err(error),
        result => Ok(result.map_err(|error| error.to_string())),
    }
}

/// For each path, the verified copy in the other store, or the reason why there is none.
pub(super) type Copies = HashMap<String, std::result::Result<Object, String>>;

/// Copies the objects that are to move to another store. It runs between the two phases, with no fence.
pub(super) async fn copy_ahead(
    engine: &Engine,
    intent: &Intent,
    found: &Found,
    mut may_go_on: impl FnMut() -> bool,
) -> Result<Copies> {
    let mut copies = Copies::default();
    for item in &intent.items {
        if intent.header.task == Task::Transition
            && is_store(engine, intent.place(item))
            && let Some((store, object)) =
                found.located.get(&item.name).and_then(|located| located.copies.first())
        {
            let copied = match may_go_on() {
                true => per_object(
                    copy(engine.external.store(store)?, engine.external.store(intent.place(item))?, object)
                        .await,
                )?,
                false => Err("the run stopped before it was copied".to_owned()),
            };
            copies.insert(item.name.clone(), copied);
        }
    }
    Ok(copies)
}

fn is_store(engine: &Engine, place: &str) -> bool {
    engine.policy.model.store(place).is_some()
}

/// Marks each change of storage class that an intent is about to request, in the transaction that commits the intent.
pub(super) async fn mark_class_changes(view: &mut View<'_>, intent: &Intent) -> Result<()> {
    let engine = view.reader.engine;
    let now = engine.clock.now();
    let mut changes = Vec::new();
    for item in &intent.items {
        let class = intent.place(item);
        if intent.header.task == Task::Transition
            && !is_store(engine, class)
            && let Some(located) = view.claimed.located.get(&item.name)
            && let Some((_, object)) = located.copies.first()
        {
            let change =
                located.unfinished.clone().unwrap_or_else(|| ClassChange::of(object, located.modified, now));
            changes.push((item.name.as_str(), change.towards(class, now)));
        }
    }
    class_changes::begin(&mut view.tx, &changes).await
}

/// Copies an object to the other store, reads the copy back, and returns it. If an earlier attempt left an identical
/// copy, that one is used.
async fn copy(from: NamedStore<'_>, to: NamedStore<'_>, object: &Object) -> Result<Object> {
    if object.versions > 1 {
        return Err(from.fault(ErrorKind::Other, "the object has earlier versions, which a move would lose"));
    }
    let mut source = Reading::new(from, object.clone(), None);
    let find = async || Ok::<_, Error>(to.find_one(&object.path).await?.filter(|copy| !copy.deleted));
    let is_new = find().await?.is_none();
    let mut writing = if is_new { Some(Writing::new(to, &object.path, None).await?) } else { None };
    let content = source.read_to_end(writing.as_mut()).await?;
    if from.find_one(&object.path).await?.is_none_or(|current| current.version != object.version) {
        return Err(from.fault(ErrorKind::Other, "the object changed while it was being copied"));
    }
    let written = match writing {
        Some(writing) => Some(writing.finish_new().await?),
        None => None,
    };
    let copy = find()
        .await?
        .ok_or_else(|| to.fault(ErrorKind::Damaged, "the copy is not there after it was written"))?;
    if Reading::new(to, copy.clone(), None).read_to_end(None).await? == content {
        return Ok(copy);
    }
    let written = written.ok_or_else(|| to.fault(ErrorKind::Other, "another object has the same path"))?;
    remove_new(&written, copy).await?;
    Err(to.fault(ErrorKind::Damaged, "the copy read back with other content, and was removed"))
}

/// Completes the moves: removes the originals that have a verified copy, and changes the storage class of the objects
/// that stay in their store.
pub(super) async fn finish(
    view: &mut View<'_>,
    intent: &Intent,
    copies: &Copies,
    permit: &Permit,
) -> Result<Outcomes> {
    let engine = view.reader.engine;
    let mut outcomes = Outcomes::default();
    let mut originals = HashMap::<&String, Vec<Object>>::default();
    let mut carried = Vec::new();
    for item in &intent.items {
        let (to, Some(located)) = (intent.place(item), view.claimed.located.get(&item.name)) else {
            continue;
        };
        let Some((store, object)) = located.copies.first() else { continue };
        let moved = if is_store(engine, to) {
            let present = |copy: &Object| {
                located.copies.iter().any(|(found_in, found)| found_in == to && found.version == copy.version)
            };
            let Some(copy) = copies.get(&item.name).filter(|copy| copy.as_ref().map_or(true, present)) else {
                continue;
            };
            originals.entry(store).or_default().extend(copy.is_ok().then(|| object.clone()));
            copy.clone()
        } else {
            journal::lock(&mut view.tx).await?;
            per_object(
                reclassify(engine.external.store(store)?, object, located.unfinished.as_ref(), to, permit)
                    .await,
            )?
        };
        if let Ok(moved) = &moved {
            if !is_store(engine, to) {
                clocks::forget(&mut view.tx, &[object]).await?;
            }
            carried.push((moved.clone(), located.modified));
        }
        outcomes.insert(
            item.name.clone(),
            moved.map_or_else(Removal::refused, |_| Removal::Gone(Absence::Verified)),
        );
    }
    for (store, objects) in originals {
        let removals = remove_from(engine.external.store(store)?, &mut view.tx, permit, &objects).await?;
        outcomes.extend(objects.into_iter().map(|object| object.path).zip(removals));
    }
    // This comes last, because a copy can have the same size and time as an original whose mark was just removed.
    for (moved, modified) in carried {
        clocks::carry_over(&mut view.tx, &moved, modified).await?;
    }
    Ok(outcomes)
}

async fn reclassify(
    store: NamedStore<'_>,
    object: &Object,
    unfinished: Option<&ClassChange>,
    class: &str,
    permit: &Permit,
) -> Result<Object> {
    if let Some(change) = unfinished {
        store.finish_class_change(permit, &object.path, &change.version).await?;
    }
    if object.class.as_deref() != Some(class) {
        store.set_class(permit, object, class).await?;
    }
    let moved = store
        .find_one(&object.path)
        .await?
        .filter(|moved| moved.class.as_deref() == Some(class) && moved.size == object.size);
    moved.ok_or_else(|| store.fault(ErrorKind::Other, "the object is not in the new class after its move"))
}

/// Returns whether an interrupted transition took effect. If it did, the object's original modification time is
/// recorded.
pub(super) async fn took_effect(view: &mut View<'_>, to: &str, item: &Item) -> Result<bool> {
    let engine = view.reader.engine;
    let (Some(store), Some((_, size, modified))) = (item.stores.first(), &item.seen) else {
        return Ok(false);
    };
    let original = engine.external.store(store)?.find_one(&item.name).await?;
    let moved = match is_store(engine, to) {
        true if original.is_none() => engine.external.store(to)?.find_one(&item.name).await?,
        true => return Ok(false),
        false => original.filter(|object| object.class.as_deref() == Some(to)),
    };
    let Some(moved) = moved.filter(|moved| moved.size == *size) else { return Ok(false) };
    if !is_store(engine, to) {
        let change = class_changes::read(&mut view.tx, std::slice::from_ref(&moved)).await?.pop().flatten();
        // The old version still exists. The next scan finishes the change, unless a hold has been placed meanwhile.
        if change.is_some_and(|change| moved.versions > change.versions) {
            return Ok(false);
        }
        class_changes::end(&mut view.tx, &[&moved]).await?;
    }
    clocks::carry_over(&mut view.tx, &moved, *modified).await?;
    Ok(true)
}
