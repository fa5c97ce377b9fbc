# A shop: purges behind an ACL, bans by tag, grace, ESI pages, and a cookie in the hash.
# Every subroutine returns, and the names are those that a module would be likeliest to clash with.

acl purge { "127.0.0.1"; }

# The application that renders pages is this Varnish itself, in vcl_synth.
backend evictd { .host = "127.0.0.1"; .port = "OWN_PORT"; }

sub evictd_deliver {
    unset resp.http.X-Tag;
}

sub vcl_recv {
    if (req.http.X-Render) {
        return (synth(700));
    }
    if (req.method == "PURGE" || req.method == "BAN") {
        if (client.ip !~ purge) {
            return (synth(405));
        }
        if (req.method == "PURGE") {
            return (purge);
        }
        ban("obj.http.X-Tag == " + req.url);
        return (synth(200));
    }
    if (req.http.Authorization) {
        return (pass);
    }
    if (req.http.Cache-Control ~ "no-cache" && client.ip ~ purge) {
        set req.hash_always_miss = true;
    }
    return (hash);
}

sub vcl_hash {
    hash_data(req.url);
    if (req.http.Cookie ~ "currency=") {
        hash_data(regsub(req.http.Cookie, ".*currency=([A-Z]*).*", "\1"));
    }
    return (lookup);
}

sub vcl_hit {
    return (deliver);
}

sub vcl_backend_fetch {
    if (bereq.url ~ "^/page/") {
        set bereq.backend = evictd;
        set bereq.http.X-Render = "yes";
    }
    return (fetch);
}

sub vcl_backend_response {
    set beresp.do_esi = bereq.url ~ "^/page/";
    set beresp.grace = 1h;
    set beresp.keep = 1h;
    # The last two digits of the object's key.
    set beresp.http.X-Tag = regsub(bereq.url, "^.*/object/\d*?(\d?\d)/.*", "/\1");
    return (deliver);
}

sub vcl_deliver {
    call evictd_deliver;
    return (deliver);
}

sub vcl_synth {
    if (resp.status == 700) {
        set resp.status = 200;
        set resp.http.Cache-Control = "max-age=3600";
        set resp.body = {"<p><esi:include src=""} + regsub(req.url, "^/page", "") + {""/></p>"};
        return (deliver);
    }
}
