//! Makes a stock, running Squid evict by evictd.
