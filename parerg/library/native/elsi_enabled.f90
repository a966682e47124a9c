! SIESTA and its CMake files ask these plain subroutines which solvers there are. parerg stands in
! for PEXSI, the one that gives a density matrix from sparse matrices without their eigenvalues.
subroutine elsi_get_pexsi_enabled(enabled)
  integer, intent(out) :: enabled
  enabled = 1
end subroutine

subroutine elsi_get_eigenexa_enabled(enabled)
  integer, intent(out) :: enabled
  enabled = 0
end subroutine

subroutine elsi_get_magma_enabled(enabled)
  integer, intent(out) :: enabled
  enabled = 0
end subroutine

subroutine elsi_get_sips_enabled(enabled)
  integer, intent(out) :: enabled
  enabled = 0
end subroutine
