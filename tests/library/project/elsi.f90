program host
  use elsi
  integer :: enabled, major, minor, patch
  call elsi_get_pexsi_enabled(enabled)
  call elsi_get_version(major, minor, patch)
  if (enabled /= 1 .or. major /= 2) error stop
end program
