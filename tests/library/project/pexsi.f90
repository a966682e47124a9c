program host
  use f_ppexsi_interface
  type(f_ppexsi_options) :: options
  call f_ppexsi_set_default_options(options)
  if (options%nPoints /= 2) error stop
end program
