! parerg for Fortran. Each subroutine is the function of the same name in parerg.h, which explains
! it, with the status as an argument. parerg_put and parerg_get_matrices take real or complex values.
module parerg
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: parerg_create, parerg_set, parerg_put, parerg_solve, parerg_get, parerg_get_matrices
  public :: parerg_message, parerg_destroy

  integer, parameter, public :: PARERG_OK = 0, PARERG_FAILED = 1, PARERG_BAD_INPUT = 2, &
                                PARERG_INACCURATE = 3

  type, public :: parerg_handle
    private
    type(c_ptr) :: key = c_null_ptr
  end type

  interface parerg_set
    module procedure set_number, set_text
  end interface
  interface parerg_put
    module procedure put_real, put_complex
  end interface
  interface parerg_get_matrices
    module procedure get_real, get_complex
  end interface

  interface
    integer(c_int) function c_create(key, comm) bind(C, name="parerg_create_fortran")
      import
      type(c_ptr), intent(out) :: key
      integer(c_int), value :: comm
    end function
    integer(c_int) function c_set(key, name, value) bind(C, name="parerg_set")
      import
      type(c_ptr), value :: key
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: value
    end function
    integer(c_int) function c_set_text(key, name, value) bind(C, name="parerg_set_text")
      import
      type(c_ptr), value :: key
      character(kind=c_char), intent(in) :: name(*), value(*)
    end function
    integer(c_int) function c_put_real(key, channel, weight, n, count, rows, starts, columns, &
                                       H, S) bind(C, name="parerg_put_real")
      import
      type(c_ptr), value :: key
      integer(c_int), value :: channel, n, count
      real(c_double), value :: weight
      integer(c_int), intent(in) :: rows(*), starts(*), columns(*)
      real(c_double), intent(in) :: H(*)
      real(c_double), intent(in), optional :: S(*)
    end function
    integer(c_int) function c_put_complex(key, channel, weight, n, count, rows, starts, columns, &
                                          H, S) bind(C, name="parerg_put_complex")
      import
      type(c_ptr), value :: key
      integer(c_int), value :: channel, n, count
      real(c_double), value :: weight
      integer(c_int), intent(in) :: rows(*), starts(*), columns(*)
      complex(c_double_complex), intent(in) :: H(*)
      complex(c_double_complex), intent(in), optional :: S(*)
    end function
    integer(c_int) function c_solve(key) bind(C, name="parerg_solve")
      import
      type(c_ptr), value :: key
    end function
    integer(c_int) function c_get(key, name, value) bind(C, name="parerg_get")
      import
      type(c_ptr), value :: key
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), intent(out) :: value
    end function
    integer(c_int) function c_get_real(key, channel, rho, W) bind(C, name="parerg_get_real")
      import
      type(c_ptr), value :: key
      integer(c_int), value :: channel
      real(c_double), intent(out) :: rho(*)
      real(c_double), intent(out), optional :: W(*)
    end function
    integer(c_int) function c_get_complex(key, channel, rho, W) bind(C, name="parerg_get_complex")
      import
      type(c_ptr), value :: key
      integer(c_int), value :: channel
      complex(c_double_complex), intent(out) :: rho(*)
      complex(c_double_complex), intent(out), optional :: W(*)
    end function
    type(c_ptr) function c_message(key) bind(C, name="parerg_message")
      import
      type(c_ptr), value :: key
    end function
    integer(c_int) function c_destroy(key) bind(C, name="parerg_destroy")
      import
      type(c_ptr), value :: key
    end function
    integer(c_size_t) function c_length(text) bind(C, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  ! With the module mpi_f08, pass comm%MPI_VAL.
  subroutine parerg_create(solver, comm, status)
    type(parerg_handle), intent(out) :: solver
    integer, intent(in) :: comm
    integer, intent(out) :: status
    status = c_create(solver%key, comm)
  end subroutine

  subroutine set_number(solver, name, value, status)
    type(parerg_handle), intent(in) :: solver
    character(*), intent(in) :: name
    real(c_double), intent(in) :: value
    integer, intent(out) :: status
    status = c_set(solver%key, trim(name)//c_null_char, value)
  end subroutine

  subroutine set_text(solver, name, value, status)
    type(parerg_handle), intent(in) :: solver
    character(*), intent(in) :: name, value
    integer, intent(out) :: status
    status = c_set_text(solver%key, trim(name)//c_null_char, trim(value)//c_null_char)
  end subroutine

  subroutine put_real(solver, channel, weight, n, count, rows, starts, columns, H, S, status)
    type(parerg_handle), intent(in) :: solver
    integer, intent(in) :: channel, n, count, rows(*), starts(*), columns(*)
    real(c_double), intent(in) :: weight, H(*)
    real(c_double), intent(in), optional :: S(*)
    integer, intent(out) :: status
    status = c_put_real(solver%key, channel, weight, n, count, rows, starts, columns, H, S)
  end subroutine

  subroutine put_complex(solver, channel, weight, n, count, rows, starts, columns, H, S, status)
    type(parerg_handle), intent(in) :: solver
    integer, intent(in) :: channel, n, count, rows(*), starts(*), columns(*)
    real(c_double), intent(in) :: weight
    complex(c_double_complex), intent(in) :: H(*)
    complex(c_double_complex), intent(in), optional :: S(*)
    integer, intent(out) :: status
    status = c_put_complex(solver%key, channel, weight, n, count, rows, starts, columns, H, S)
  end subroutine

  subroutine parerg_solve(solver, status)
    type(parerg_handle), intent(in) :: solver
    integer, intent(out) :: status
    status = c_solve(solver%key)
  end subroutine

  subroutine parerg_get(solver, name, value, status)
    type(parerg_handle), intent(in) :: solver
    character(*), intent(in) :: name
    real(c_double), intent(out) :: value
    integer, intent(out) :: status
    status = c_get(solver%key, trim(name)//c_null_char, value)
  end subroutine

  subroutine get_real(solver, channel, rho, W, status)
    type(parerg_handle), intent(in) :: solver
    integer, intent(in) :: channel
    real(c_double), intent(out) :: rho(*)
    real(c_double), intent(out), optional :: W(*)
    integer, intent(out) :: status
    status = c_get_real(solver%key, channel, rho, W)
  end subroutine

  subroutine get_complex(solver, channel, rho, W, status)
    type(parerg_handle), intent(in) :: solver
    integer, intent(in) :: channel
    complex(c_double_complex), intent(out) :: rho(*)
    complex(c_double_complex), intent(out), optional :: W(*)
    integer, intent(out) :: status
    status = c_get_complex(solver%key, channel, rho, W)
  end subroutine

  function parerg_message(solver) result(message)
    type(parerg_handle), intent(in) :: solver
    character(:), allocatable :: message
    character(kind=c_char), pointer :: letters(:)
    type(c_ptr) :: text
    integer :: k
    text = c_message(solver%key)
    call c_f_pointer(text, letters, [c_length(text)])
    allocate (character(size(letters)) :: message)
    do k = 1, size(letters)
      message(k:k) = letters(k)
    end do
  end function

  subroutine parerg_destroy(solver, status)
    type(parerg_handle), intent(inout) :: solver
    integer, intent(out) :: status
    status = c_destroy(solver%key)
    solver%key = c_null_ptr
  end subroutine

end module
