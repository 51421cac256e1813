from gpu_pnp.cli.app import main

main()
