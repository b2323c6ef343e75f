"""How an effect varies, and whom to treat."""
