from jaxins.cli import main

main()
