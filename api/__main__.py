from dsps.cli import main

main()
