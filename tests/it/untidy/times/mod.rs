//! Values that look like times and are not, and times in unusual forms.
