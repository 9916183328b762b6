//! What a config can ask of traffic beside routing it: guards, limits, validation and caching.
