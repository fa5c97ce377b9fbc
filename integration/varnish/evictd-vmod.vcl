# Attaches evictd. Include this right below the first line of your VCL, so that it runs before
# subroutines of yours that return. It changes no request and no response.

import evictd as vmod_evictd;

sub vcl_backend_fetch {
    vmod_evictd.note_request();
}

sub vcl_backend_response {
    vmod_evictd.note_fetch();
}

sub vcl_backend_error {
    vmod_evictd.note_fetch();
}

sub vcl_deliver {
    vmod_evictd.note_delivery();
}

sub vcl_purge {
    vmod_evictd.note_purge();
}
