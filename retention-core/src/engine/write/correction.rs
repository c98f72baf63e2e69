//! The effect that corrects one of a person's records.

use super::cleared::{Affected, Effect, Permit, clear};
use super::update::{Notice, update, update_not_stored};
use crate::audit::{Event, KeyForm, Recorder};
use crate::base::{SubjectRequestId, Value};
use crate::engine::Result;
use crate::engine::load::{Extra, View};
use crate::engine::registers::Secrets;
use crate::eval::{LoadedRecord, is_literal};
use crate::model::Correction;
use crate::policy::Literal;
use crate::store::{Access, KeyBlock};

/// Sets some columns of one record.
pub(crate) struct CorrectionEffect<'a> {
    pub(crate) request: SubjectRequestId,
    pub(crate) record: &'a LoadedRecord,
    pub(crate) correction: &'a Correction,
    /// Returns whether the corrected record still belongs to the person. A trigger may have changed other columns too.
    pub(crate) still_fits: &'a (dyn Fn(&View<'_>, &LoadedRecord) -> Result<bool> + Sync),
}

/// Corrects a record and appends the evidence. It gives the transaction back for the caller to commit.
pub(crate) async fn correct<'v>(
    view: View<'v>,
    recorder: &Recorder<'_>,
    effect: CorrectionEffect<'_>,
) -> Result<View<'v>> {
    clear(view, effect).await?.apply_and_record(recorder).await
}

impl Effect for CorrectionEffect<'_> {
    const ACCESS: Access = Access::Exclusive;

    fn affected(&self) -> Affected<'_> {
        Affected::Records(vec![self.record])
    }
}

impl CorrectionEffect<'_> {
    /// Changes the record, reads it back, and returns the evidence.
    pub(super) async fn apply(
        self,
        view: &mut View<'_>,
        recorder: &Recorder<'_>,
        permit: &Permit,
    ) -> Result<(KeyBlock, Event)> {
        let schema = view.schema();
        let dataset = self.record.dataset;
        let spec = &schema.compiled.datasets[dataset];
        let key = self.record.key(&schema.compiled);
        let Correction { columns, values, entered_by, .. } = self.correction;
        let row = values.iter().map(|value| value.as_ref().map_or(Value::Null, Literal::to_value)).collect();
        let is_stored = |((stored, wanted), column): ((&Value, &Option<Literal>), &String)| match wanted {
            Some(wanted) => {
                *stored == wanted.to_value()
                    || is_literal(stored, wanted, spec.format(column), schema.compiled.calendar())
            }
            None => stored.is_null(),
        };
        let all_stored = |_, stored: &[Value]| stored.iter().zip(values).zip(columns).all(is_stored);
        super::side_effects::check(view, dataset)?;
        let notice = Notice::post(&mut view.tx, schema, dataset).await?;
        update(view, permit, dataset, columns, &[(key.clone(), row)], all_stored).await?;
        notice.withdraw(&mut view.tx).await?;
        let corrected = view.fetch_one(dataset, &key, Extra::None).await?;
        if !corrected.map_or(Ok(false), |corrected| (self.still_fits)(view, &corrected))? {
            return Err(update_not_stored());
        }

        let supplied = view.reader.engine.secret_key.as_ref();
        let secret = Secrets::establish(&mut view.tx, supplied, recorder).await?.current(supplied)?;
        let form =
            if schema.bound[dataset].personal_key { KeyForm::Digested(&secret) } else { KeyForm::Plain };
        let keys = KeyBlock::new(&spec.table, &[key], form);
        let event = Event::RecordCorrected {
            request: self.request,
            dataset: spec.name.clone(),
            table: spec.table.clone(),
            columns: columns.clone(),
            entered_by: entered_by.clone(),
            keys: keys.digest(),
        };
        Ok((keys, event))
    }
}
