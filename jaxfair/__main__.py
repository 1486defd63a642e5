"""`python -m jaxfair`."""

from _jaxfair_launcher import main

main()
