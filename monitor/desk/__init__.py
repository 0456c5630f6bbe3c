"""The sports desk: tables, fixtures, outlooks, the track record and profiles, for every interface."""
