//! The `validation/*` namespaces.

use crate::config::Located;
use crate::config::read::section;

section! {
    /// A condition that a request, its token or its reply must meet.
    pub struct Rule: Guard {
        /// A CEL expression that must be true. The variables that it names decide when it runs.
        check_expr: Located<String>,
    }
}
