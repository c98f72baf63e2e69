//! Renders a page as HTML.

use minijinja::value::Serde;
use minijinja::{Environment, Error, context};

use crate::page::{Page, flat};

pub(crate) fn render(page: &Page) -> Result<String, Error> {
    let mut environment = Environment::new();
    environment.add_filter("flat", |text: &str| flat(text));
    // minijinja escapes HTML only because the template's name ends in `.html`.
    environment.render_named_str(
        "page.html",
        include_str!("page.html"),
        context! { page => Serde(page), style => include_str!("page.css") },
    )
}
