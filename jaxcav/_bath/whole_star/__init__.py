"""One site with all its neighbours as copies of one bath, with nothing compressed."""
