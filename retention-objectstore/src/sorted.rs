//! Returning pages in the byte order of paths, from a service that lists objects in any order.
//!
//! The engine resumes a listing at a path, so it would never see an object that the service listed late. No page is
//! therefore returned until the whole folder has been read.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, PoisonError};

use retention_core::store::{Listing, Object, Result};

const PAGE: usize = 1_000;
/// The largest number of objects that one pass over a folder keeps in memory. A larger folder is read
/// again for the rest.
const MOST_KEPT: usize = 500_000;

/// A sorted buffer of a folder's first objects, starting at the path `from`.
pub(crate) struct Window {
    from: String,
    objects: BTreeMap<String, Object>,
    /// The first path that did not fit in the window.
    beyond: Option<String>,
    capacity: usize,
}

/// The current window of each folder whose listing is still in progress.
#[derive(Default)]
pub(crate) struct Windows(Mutex<HashMap<String, Window>>);

impl Window {
    pub(crate) fn add(&mut self, object: Object) {
        if self.covers(&object.path) {
            self.objects.insert(object.path.clone(), object);
        }
        if self.objects.len() > self.capacity {
            self.beyond = self.objects.pop_last().map(|(path, _)| path);
        }
    }

    fn covers(&self, path: &str) -> bool {
        *self.from <= *path && self.beyond.as_deref().is_none_or(|beyond| path < beyond)
    }
}

impl Windows {
    /// Discards a folder's window. Call it when a listing starts without one, so that its later pages do not use the
    /// window of an earlier listing.
    #[cfg(feature = "s3")]
    pub(crate) fn forget(&self, folder: &str) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).remove(folder);
    }

    /// Returns the page that starts at `from`. `read` must add every object of the folder to the window that it is
    /// given. The first page always reads the folder again.
    pub(crate) async fn page<F: Future<Output = Result<Window>>>(
        &self,
        folder: &str,
        from: Option<&str>,
        read: impl FnOnce(Window) -> F,
    ) -> Result<Listing> {
        self.page_within(MOST_KEPT, folder, from, read).await
    }

    async fn page_within<F: Future<Output = Result<Window>>>(
        &self,
        capacity: usize,
        folder: &str,
        from: Option<&str>,
        read: impl FnOnce(Window) -> F,
    ) -> Result<Listing> {
        let windows = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = windows().remove(folder).filter(|window| from.is_some_and(|from| window.covers(from)));
        let from = from.unwrap_or_default().to_owned();
        let window = match kept {
            Some(window) => window,
            None => {
                read(Window { from: from.clone(), objects: BTreeMap::new(), beyond: None, capacity }).await?
            }
        };
        let mut rest = window.objects.range(from..).map(|(_, object)| object);
        let objects = rest.by_ref().take(PAGE).cloned().collect();
        let Some(next) = rest.next().map(|object| object.path.clone()) else {
            return Ok(Listing { objects, next: window.beyond });
        };
        windows().insert(folder.to_owned(), window);
        Ok(Listing { objects, next: Some(next) })
    }
}

/// Omits the paths, because they can be personal data.
impl std::fmt::Debug for Windows {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Windows").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_folder_larger_than_the_window_is_listed_whole_and_in_order() {
        let windows = Windows::default();
        let mut readings = 0;
        let mut listed = Vec::new();
        let mut from = None;
        while readings == 0 || from.is_some() {
            let read = |mut window: Window| {
                readings += 1;
                for shuffled in (0..4_000).map(|number| number * 7 % 4_000) {
                    window.add(Object::new(format!("{shuffled:04}"), chrono::DateTime::UNIX_EPOCH, 0, ""));
                }
                std::future::ready(Ok(window))
            };
            let page = windows.page_within(1_500, "", from.as_deref(), read).now_or_never().unwrap().unwrap();
            listed.extend(page.objects.into_iter().map(|object| object.path));
            from = page.next;
        }
        assert_eq!(listed, (0..4_000).map(|number| format!("{number:04}")).collect::<Vec<_>>());
        assert_eq!(readings, 3);
    }
}
