"""The exact filter and smoother for one continuous state, by numerical integration."""
