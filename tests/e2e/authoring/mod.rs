//! Tools for plugin authors, and the growth of the contract.
