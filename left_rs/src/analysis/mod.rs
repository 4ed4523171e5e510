//! Response-time analysis.
