//! Connects an author's methods to the component's exports.

#[cfg(target_arch = "wasm32")]
pub mod wasm;

use crate::{Credentials, Delivery, Envelope, Request, Response, Result, Socket};

/// Implemented by `#[weir_sdk::plugin]`. A hook that is left at its default is not exported.
#[diagnostic::on_unimplemented(message = "`{Self}` has no `#[weir_sdk::plugin]` block")]
pub trait Plugin: serde::de::DeserializeOwned + 'static {
    fn validate(&mut self) -> Result {
        Ok(())
    }
    fn on_request(&mut self, _: &mut Request) -> Result {
        Ok(())
    }
    fn on_response(&mut self, _: &Request, _: &mut Response) -> Result {
        Ok(())
    }
    fn on_socket_open(&mut self, _: &mut Socket, _: &mut Request) -> Result {
        Ok(())
    }
    fn on_session_open(&mut self, _: &mut Socket, _: &mut Credentials) -> Result {
        Ok(())
    }
    fn on_client_message(&mut self, _: &mut Socket, _: &mut Envelope) -> Result {
        Ok(())
    }
    fn on_backend_message(&mut self, _: &mut Envelope) -> Result {
        Ok(())
    }
    fn on_socket_close(&mut self, _: &mut Socket, _: u16) -> Result {
        Ok(())
    }
    fn on_delivery(&mut self, _: &mut Delivery) -> Result {
        Ok(())
    }
}

#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($plugin:ty: $($(#[$condition:meta])* $hook:ident)*) => {
        type __WeirExports = $crate::__private::wasm::Exports<$plugin>;
        $(
            $(#[$condition])*
            $crate::__private::wasm::$hook::export!(
                __WeirExports with_types_in $crate::__private::wasm::$hook
            );
        )*
    };
}

// Nothing is exported natively. Naming the hooks keeps the plugin from looking like dead code.
#[cfg(not(target_arch = "wasm32"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($plugin:ty: $($hooks:tt)*) => {
        let _ = <$plugin as $crate::__private::Plugin>::validate;
    };
}
